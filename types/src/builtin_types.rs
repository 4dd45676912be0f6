//! The built-in types that the engine itself names. A family of functions may declare more.

use crate::{Category, DeclaredType, Kind, Oid, Type};

const fn entry(ty: Type, names: [&'static str; 2], array: u32, category: Category, length: i16) -> DeclaredType {
    let array = if array == 0 { None } else { Some(Type::array(Oid(array), ty)) };
    DeclaredType { ty, name: names[0], sql_name: names[1], array, category, preferred: false, length }
}

const fn preferred(entry: DeclaredType) -> DeclaredType {
    DeclaredType { preferred: true, ..entry }
}

impl Type {
    pub const BOOL: Type = Type::new(Oid(16), Kind::Bool);
    pub const BYTEA: Type = Type::new(Oid(17), Kind::Bytea);
    pub const CHAR: Type = Type::new(Oid(18), Kind::Char);
    pub const NAME: Type = Type::new(Oid(19), Kind::Name);
    pub const INT8: Type = Type::new(Oid(20), Kind::Int8);
    pub const INT2: Type = Type::new(Oid(21), Kind::Int2);
    pub const INT4: Type = Type::new(Oid(23), Kind::Int4);
    pub const REGPROC: Type = Type::new(Oid(24), Kind::RegProc);
    pub const TEXT: Type = Type::new(Oid(25), Kind::Text);
    pub const OID: Type = Type::new(Oid(26), Kind::Oid);
    pub const TID: Type = Type::new(Oid(27), Kind::Tid);
    pub const XID: Type = Type::new(Oid(28), Kind::Xid);
    pub const JSON: Type = Type::new(Oid(114), Kind::Json);
    pub const PG_NODE_TREE: Type = Type::new(Oid(194), Kind::Text);
    pub const CIDR: Type = Type::new(Oid(650), Kind::Cidr);
    pub const FLOAT4: Type = Type::new(Oid(700), Kind::Float4);
    pub const FLOAT8: Type = Type::new(Oid(701), Kind::Float8);
    pub const UNKNOWN: Type = Type::new(Oid(705), Kind::Unknown);
    pub const INET: Type = Type::new(Oid(869), Kind::Inet);
    pub const ACLITEM: Type = Type::new(Oid(1033), Kind::Text);
    pub const BPCHAR: Type = Type::new(Oid(1042), Kind::Bpchar);
    pub const VARCHAR: Type = Type::new(Oid(1043), Kind::Varchar);
    pub const DATE: Type = Type::new(Oid(1082), Kind::Date);
    pub const TIME: Type = Type::new(Oid(1083), Kind::Time);
    pub const TIMESTAMP: Type = Type::new(Oid(1114), Kind::Timestamp);
    pub const TIMESTAMPTZ: Type = Type::new(Oid(1184), Kind::TimestampTz);
    pub const INTERVAL: Type = Type::new(Oid(1186), Kind::Interval);
    pub const TIMETZ: Type = Type::new(Oid(1266), Kind::TimeTz);
    pub const BIT: Type = Type::new(Oid(1560), Kind::Bit);
    pub const VARBIT: Type = Type::new(Oid(1562), Kind::VarBit);
    pub const NUMERIC: Type = Type::new(Oid(1700), Kind::Numeric);
    pub const REGPROCEDURE: Type = Type::new(Oid(2202), Kind::RegProcedure);
    pub const REGOPER: Type = Type::new(Oid(2203), Kind::RegOper);
    pub const REGOPERATOR: Type = Type::new(Oid(2204), Kind::RegOperator);
    pub const REGCLASS: Type = Type::new(Oid(2205), Kind::RegClass);
    pub const REGTYPE: Type = Type::new(Oid(2206), Kind::RegType);
    pub const RECORD: Type = Type::new(Oid(2249), Kind::Record);
    pub const CSTRING: Type = Type::new(Oid(2275), Kind::Unknown);
    pub const VOID: Type = Type::new(Oid(2278), Kind::Void);
    pub const TRIGGER: Type = Type::new(Oid(2279), Kind::Pseudo);
    pub const UUID: Type = Type::new(Oid(2950), Kind::Uuid);
    pub const JSONB: Type = Type::new(Oid(3802), Kind::Jsonb);
    pub const JSONPATH: Type = Type::new(Oid(4072), Kind::JsonPath);
    pub const REFCURSOR: Type = Type::new(Oid(1790), Kind::Text);
    pub const XID8: Type = Type::new(Oid(5069), Kind::Int8);
    pub const REGNAMESPACE: Type = Type::new(Oid(4089), Kind::RegNamespace);
    pub const REGROLE: Type = Type::new(Oid(4096), Kind::RegRole);
    pub const REGCOLLATION: Type = Type::new(Oid(4191), Kind::RegCollation);
    pub const ANY: Type = Type::new(Oid(2276), Kind::Pseudo);
    pub const ANYARRAY: Type = Type::new(Oid(2277), Kind::Pseudo);
    pub const ANYELEMENT: Type = Type::new(Oid(2283), Kind::Pseudo);
    pub const ANYNONARRAY: Type = Type::new(Oid(2776), Kind::Pseudo);
    pub const ANYENUM: Type = Type::new(Oid(3500), Kind::Pseudo);
    pub const ANYCOMPATIBLE: Type = Type::new(Oid(5077), Kind::Pseudo);
    pub const ANYCOMPATIBLEARRAY: Type = Type::new(Oid(5078), Kind::Pseudo);
    pub const ANYCOMPATIBLENONARRAY: Type = Type::new(Oid(5079), Kind::Pseudo);
    pub const INT2VECTOR: Type = Type::array(Oid(22), Type::INT2);
    pub const OIDVECTOR: Type = Type::array(Oid(30), Type::OID);
    pub const BOOL_ARRAY: Type = Type::array(Oid(1000), Type::BOOL);
    pub const BYTEA_ARRAY: Type = Type::array(Oid(1001), Type::BYTEA);
    pub const CHAR_ARRAY: Type = Type::array(Oid(1002), Type::CHAR);
    pub const NAME_ARRAY: Type = Type::array(Oid(1003), Type::NAME);
    pub const INT8_ARRAY: Type = Type::array(Oid(1016), Type::INT8);
    pub const INT2_ARRAY: Type = Type::array(Oid(1005), Type::INT2);
    pub const INT4_ARRAY: Type = Type::array(Oid(1007), Type::INT4);
    pub const TEXT_ARRAY: Type = Type::array(Oid(1009), Type::TEXT);
    pub const OID_ARRAY: Type = Type::array(Oid(1028), Type::OID);
    pub const FLOAT4_ARRAY: Type = Type::array(Oid(1021), Type::FLOAT4);
    pub const FLOAT8_ARRAY: Type = Type::array(Oid(1022), Type::FLOAT8);
    pub const ACLITEM_ARRAY: Type = Type::array(Oid(1034), Type::ACLITEM);
    pub const VARCHAR_ARRAY: Type = Type::array(Oid(1015), Type::VARCHAR);
    pub const NUMERIC_ARRAY: Type = Type::array(Oid(1231), Type::NUMERIC);
    pub const REGTYPE_ARRAY: Type = Type::array(Oid(2211), Type::REGTYPE);
    pub const RECORD_ARRAY: Type = Type::array(Oid(2287), Type::RECORD);
}

/// In OID order.
pub(crate) static CORE_TYPES: &[DeclaredType] = &[
    preferred(entry(Type::BOOL, ["bool", "boolean"], 1000, Category::Boolean, 1)),
    entry(Type::BYTEA, ["bytea", "bytea"], 1001, Category::User, -1),
    entry(Type::CHAR, ["char", "\"char\""], 1002, Category::Internal, 1),
    entry(Type::NAME, ["name", "name"], 1003, Category::String, 64),
    entry(Type::INT8, ["int8", "bigint"], 1016, Category::Numeric, 8),
    entry(Type::INT2, ["int2", "smallint"], 1005, Category::Numeric, 2),
    entry(Type::INT2VECTOR, ["int2vector", "int2vector"], 1006, Category::Array, -1),
    entry(Type::INT4, ["int4", "integer"], 1007, Category::Numeric, 4),
    entry(Type::REGPROC, ["regproc", "regproc"], 1008, Category::Numeric, 4),
    preferred(entry(Type::TEXT, ["text", "text"], 1009, Category::String, -1)),
    preferred(entry(Type::OID, ["oid", "oid"], 1028, Category::Numeric, 4)),
    entry(Type::TID, ["tid", "tid"], 1010, Category::User, 6),
    entry(Type::XID, ["xid", "xid"], 1011, Category::User, 4),
    entry(Type::OIDVECTOR, ["oidvector", "oidvector"], 1013, Category::Array, -1),
    entry(Type::JSON, ["json", "json"], 199, Category::User, -1),
    entry(Type::PG_NODE_TREE, ["pg_node_tree", "pg_node_tree"], 0, Category::Internal, -1),
    entry(Type::CIDR, ["cidr", "cidr"], 651, Category::Network, -1),
    entry(Type::FLOAT4, ["float4", "real"], 1021, Category::Numeric, 4),
    preferred(entry(Type::FLOAT8, ["float8", "double precision"], 1022, Category::Numeric, 8)),
    entry(Type::UNKNOWN, ["unknown", "unknown"], 0, Category::Unknown, -2),
    preferred(entry(Type::INET, ["inet", "inet"], 1041, Category::Network, -1)),
    entry(Type::ACLITEM, ["aclitem", "aclitem"], 1034, Category::User, 16),
    entry(Type::BPCHAR, ["bpchar", "character"], 1014, Category::String, -1),
    entry(Type::VARCHAR, ["varchar", "character varying"], 1015, Category::String, -1),
    entry(Type::DATE, ["date", "date"], 1182, Category::DateTime, 4),
    entry(Type::TIME, ["time", "time without time zone"], 1183, Category::DateTime, 8),
    entry(Type::TIMESTAMP, ["timestamp", "timestamp without time zone"], 1115, Category::DateTime, 8),
    preferred(entry(Type::TIMESTAMPTZ, ["timestamptz", "timestamp with time zone"], 1185, Category::DateTime, 8)),
    preferred(entry(Type::INTERVAL, ["interval", "interval"], 1187, Category::Timespan, 16)),
    entry(Type::TIMETZ, ["timetz", "time with time zone"], 1270, Category::DateTime, 12),
    entry(Type::BIT, ["bit", "bit"], 1561, Category::BitString, -1),
    preferred(entry(Type::VARBIT, ["varbit", "bit varying"], 1563, Category::BitString, -1)),
    entry(Type::NUMERIC, ["numeric", "numeric"], 1231, Category::Numeric, -1),
    entry(Type::REFCURSOR, ["refcursor", "refcursor"], 2201, Category::User, -1),
    entry(Type::REGPROCEDURE, ["regprocedure", "regprocedure"], 2207, Category::Numeric, 4),
    entry(Type::REGOPER, ["regoper", "regoper"], 2208, Category::Numeric, 4),
    entry(Type::REGOPERATOR, ["regoperator", "regoperator"], 2209, Category::Numeric, 4),
    entry(Type::REGCLASS, ["regclass", "regclass"], 2210, Category::Numeric, 4),
    entry(Type::REGTYPE, ["regtype", "regtype"], 2211, Category::Numeric, 4),
    entry(Type::RECORD, ["record", "record"], 2287, Category::Pseudo, -1),
    entry(Type::CSTRING, ["cstring", "cstring"], 1263, Category::Pseudo, -2),
    entry(Type::ANY, ["any", "\"any\""], 0, Category::Pseudo, 4),
    entry(Type::ANYARRAY, ["anyarray", "anyarray"], 0, Category::Pseudo, -1),
    entry(Type::VOID, ["void", "void"], 0, Category::Pseudo, 4),
    entry(Type::TRIGGER, ["trigger", "trigger"], 0, Category::Pseudo, 4),
    entry(Type::ANYELEMENT, ["anyelement", "anyelement"], 0, Category::Pseudo, 4),
    entry(Type::ANYNONARRAY, ["anynonarray", "anynonarray"], 0, Category::Pseudo, 4),
    entry(Type::UUID, ["uuid", "uuid"], 2951, Category::User, 16),
    entry(Type::ANYENUM, ["anyenum", "anyenum"], 0, Category::Pseudo, 4),
    entry(Type::JSONB, ["jsonb", "jsonb"], 3807, Category::User, -1),
    entry(Type::ANYRANGE, ["anyrange", "anyrange"], 0, Category::Pseudo, -1),
    entry(Type::INT4RANGE, ["int4range", "int4range"], 3905, Category::Range, -1),
    entry(Type::NUMRANGE, ["numrange", "numrange"], 3907, Category::Range, -1),
    entry(Type::TSRANGE, ["tsrange", "tsrange"], 3909, Category::Range, -1),
    entry(Type::TSTZRANGE, ["tstzrange", "tstzrange"], 3911, Category::Range, -1),
    entry(Type::DATERANGE, ["daterange", "daterange"], 3913, Category::Range, -1),
    entry(Type::INT8RANGE, ["int8range", "int8range"], 3927, Category::Range, -1),
    entry(Type::JSONPATH, ["jsonpath", "jsonpath"], 4073, Category::User, -1),
    entry(Type::REGNAMESPACE, ["regnamespace", "regnamespace"], 4090, Category::Numeric, 4),
    entry(Type::REGROLE, ["regrole", "regrole"], 4097, Category::Numeric, 4),
    entry(Type::REGCOLLATION, ["regcollation", "regcollation"], 4192, Category::Numeric, 4),
    entry(Type::INT4MULTIRANGE, ["int4multirange", "int4multirange"], 6150, Category::Range, -1),
    entry(Type::NUMMULTIRANGE, ["nummultirange", "nummultirange"], 6151, Category::Range, -1),
    entry(Type::TSMULTIRANGE, ["tsmultirange", "tsmultirange"], 6152, Category::Range, -1),
    entry(Type::TSTZMULTIRANGE, ["tstzmultirange", "tstzmultirange"], 6153, Category::Range, -1),
    entry(Type::DATEMULTIRANGE, ["datemultirange", "datemultirange"], 6155, Category::Range, -1),
    entry(Type::INT8MULTIRANGE, ["int8multirange", "int8multirange"], 6157, Category::Range, -1),
    entry(Type::ANYMULTIRANGE, ["anymultirange", "anymultirange"], 0, Category::Pseudo, -1),
    entry(
        Type::ANYCOMPATIBLEMULTIRANGE,
        ["anycompatiblemultirange", "anycompatiblemultirange"],
        0,
        Category::Pseudo,
        -1,
    ),
    entry(Type::XID8, ["xid8", "xid8"], 271, Category::User, 8),
    entry(Type::ANYCOMPATIBLE, ["anycompatible", "anycompatible"], 0, Category::Pseudo, 4),
    entry(Type::ANYCOMPATIBLEARRAY, ["anycompatiblearray", "anycompatiblearray"], 0, Category::Pseudo, -1),
    entry(Type::ANYCOMPATIBLENONARRAY, ["anycompatiblenonarray", "anycompatiblenonarray"], 0, Category::Pseudo, 4),
    entry(Type::ANYCOMPATIBLERANGE, ["anycompatiblerange", "anycompatiblerange"], 0, Category::Pseudo, -1),
];
