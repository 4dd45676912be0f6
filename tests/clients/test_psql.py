"""psql's commands and the standard's views say the same of a schema as they do on PostgreSQL."""

import pytest

COMMANDS = r"""
\d
\dt *.purchase
\dt
\di
\dv
\dm
\ds
\df
\df+ add
\dT
\dT+ status
\dD
\dn+
\du (postgres|clerk|"Audit team")
\dp
\dp shop.*
\ddp
\dd
\l postgres
\d customer
\d+ customer
\d+ shop.purchase
\d "Odd ""name""\".*
\d customer_by_name
\d customer_pkey
\d customer_id_seq
\d shop.purchase_id_seq
\d ticket
\d address
\d+ spending
\d+ recent
\d+ totals
\sf names
\sf twice
\sf bump
\sv spending
""".replace('\\"', '"')

OURS = "NOT IN ('pg_catalog', 'information_schema')"
STANDARD_VIEWS = {
    "tables": "table_schema",
    "columns": "table_schema",
    "views": "table_schema",
    "view_column_usage": "view_schema",
    "table_constraints": "table_schema",
    "key_column_usage": "table_schema",
    "referential_constraints": "constraint_schema",
    "constraint_column_usage": "table_schema",
    "check_constraints": "constraint_schema",
    "domains": "domain_schema",
    "sequences": "sequence_schema",
    "routines": "routine_schema",
    "parameters": "specific_schema",
    "triggers": "trigger_schema",
    "table_privileges": "table_schema",
    "column_privileges": "table_schema",
    "routine_privileges": "routine_schema",
    "usage_privileges": "object_schema",
    "attributes": "udt_schema",
    "user_defined_types": "user_defined_type_schema",
    "udt_privileges": "udt_schema",
    "domain_udt_usage": "domain_schema",
    "column_domain_usage": "table_schema",
    "view_table_usage": "view_schema",
    "view_routine_usage": "table_schema",
    "check_constraint_routine_usage": "constraint_schema",
    "element_types": "object_schema",
}


@pytest.mark.parametrize("command", COMMANDS.strip().splitlines())
def test_describing(rich, command):
    ours, theirs = (database.psql(command) for database in rich)
    assert ours == theirs


@pytest.mark.parametrize("command", [r"\d+", r"\dt+", r"\di+", r"\l+", r"\df pg_catalog.a*", r"\do", r"\dC", r"\dx", r"\dO"])
def test_listings_of_sizes_and_built_ins_have_the_same_headings(rich, command):
    ours, theirs = (database.psql("\\a\n" + command).splitlines()[:2] for database in rich)
    assert ours == theirs


@pytest.mark.parametrize("view, schema", STANDARD_VIEWS.items())
def test_information_schema(rich, view, schema):
    with rich[0].connect() as connection:
        names = [column.name for column in connection.execute(f"TABLE information_schema.{view} LIMIT 0").description]
    # These hold the database's name or an OID.
    columns = ", ".join(name for name in names if not name.endswith("_catalog") and name != "specific_name")
    condition = f"{schema} {OURS}" + (" AND object_type <> 'ROUTINE'" if view == "element_types" else "")
    query = f"\\a\nSELECT {columns} FROM information_schema.{view} WHERE {condition} ORDER BY {columns}"
    ours, theirs = (database.psql(query) for database in rich)
    assert ours == theirs
