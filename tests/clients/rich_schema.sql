-- One of each kind of object and clause that psql describes and pg_dump dumps.
CREATE ROLE clerk LOGIN;
CREATE ROLE "Audit team" CREATEDB;
CREATE SCHEMA shop;
CREATE SCHEMA "Odd ""name""" AUTHORIZATION clerk;
COMMENT ON SCHEMA shop IS 'It''s the shop';

CREATE TYPE status AS ENUM ('new', 'paid', 'sent');
CREATE TYPE address AS (street text, zip varchar(10));
CREATE DOMAIN price AS numeric(10, 2) NOT NULL DEFAULT 0 CHECK (VALUE >= 0);
CREATE SEQUENCE ticket AS integer START 100 INCREMENT 5 MAXVALUE 100000 CACHE 1 CYCLE;
COMMENT ON TYPE status IS 'Where an order stands';

CREATE TABLE customer (
    id serial PRIMARY KEY,
    obsolete int,
    name text NOT NULL,
    email varchar(80) COLLATE "C" UNIQUE,
    home address,
    tags text[] DEFAULT '{}',
    profile jsonb,
    joined timestamptz(3) NOT NULL DEFAULT now(),
    CONSTRAINT has_name CHECK (length(name) > 0 AND name <> 'nobody')
) WITH (fillfactor = 90);
ALTER TABLE customer DROP COLUMN obsolete;
CREATE INDEX customer_by_name ON customer (lower(name) DESC, joined NULLS FIRST) INCLUDE (email) WHERE id > 0;
CREATE INDEX ON customer (email varchar_pattern_ops);
COMMENT ON TABLE customer IS 'People who buy';
COMMENT ON COLUMN customer.email IS 'Where receipts go';
COMMENT ON CONSTRAINT has_name ON customer IS 'No blanks';

CREATE TABLE shop.purchase (
    id bigint GENERATED ALWAYS AS IDENTITY (START 10) PRIMARY KEY,
    customer_id int REFERENCES customer ON UPDATE CASCADE ON DELETE SET NULL DEFERRABLE INITIALLY DEFERRED,
    number int DEFAULT nextval('ticket'),
    state status DEFAULT 'new',
    each price,
    count smallint CHECK (count BETWEEN 1 AND 99),
    total numeric GENERATED ALWAYS AS (each * count) STORED,
    UNIQUE NULLS NOT DISTINCT (customer_id, number)
);
ALTER TABLE shop.purchase ADD CONSTRAINT small CHECK (number < 1000000) NOT VALID;

CREATE UNLOGGED TABLE "Odd ""name"""."Every type" (
    "select" boolean, b bytea, c character(3), d date, f real, g double precision, i interval day to second(2),
    j json, n inet, t time, z time with time zone, u uuid, v bit varying(8), m integer[]
);
ALTER TABLE "Odd ""name"""."Every type" OWNER TO clerk;

CREATE FUNCTION add(a integer, b integer DEFAULT 1) RETURNS integer LANGUAGE sql IMMUTABLE STRICT AS 'SELECT a + b';
CREATE FUNCTION names(VARIADIC ids integer[]) RETURNS TABLE (id integer, name text) LANGUAGE sql STABLE
    SECURITY DEFINER SET search_path = public, pg_temp AS $$ SELECT id, name FROM customer WHERE id = ANY (ids) $$;
CREATE FUNCTION twice(n integer) RETURNS integer RETURN n * 2;
CREATE PROCEDURE bump(INOUT n integer) LANGUAGE plpgsql AS $$ BEGIN n := n + 1; END $$;
CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.name := trim(NEW.name); RETURN NEW; END $$;
CREATE TRIGGER tidy BEFORE INSERT OR UPDATE OF name ON customer FOR EACH ROW WHEN (NEW.id > 0) EXECUTE FUNCTION tidy('x');
COMMENT ON FUNCTION add IS 'Adds';

CREATE VIEW spending AS
    SELECT c.name, sum(p.total) AS total FROM customer c LEFT JOIN shop.purchase p ON p.customer_id = c.id
    WHERE p.state <> 'new' GROUP BY c.name ORDER BY 2 DESC;
CREATE VIEW recent AS SELECT id, name FROM customer WHERE id > 1 WITH LOCAL CHECK OPTION;

GRANT USAGE ON SCHEMA shop TO clerk;
GRANT SELECT, INSERT ON customer TO clerk WITH GRANT OPTION;
GRANT UPDATE (email) ON customer TO "Audit team";
GRANT SELECT ON spending TO PUBLIC;
GRANT USAGE ON SEQUENCE ticket TO clerk;
REVOKE EXECUTE ON FUNCTION names FROM PUBLIC;

INSERT INTO customer (name, email, home, tags, profile, joined) VALUES
    (' Zoë ', 'zoe@example.com', ROW('1 "High" St', 'N1'), '{a,"b c"}', '{"vip": true}', '2024-01-02 03:04:05.678+00'),
    (E'tab\tand\nline\\', NULL, NULL, NULL, 'null', '0044-03-15 BC');
INSERT INTO shop.purchase (customer_id, state, each, count) VALUES (1, 'paid', 9.99, 3), (2, 'sent', 0.5, 1);
INSERT INTO "Odd ""name"""."Every type" VALUES
    (true, '\x00ff', 'a', 'infinity', 0.1, 'NaN', '1 day 02:03:04.5', '{"a":  1}', '::1', '24:00', '01:00+05:30',
     'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '101', '[0:1]={1,NULL}');

CREATE MATERIALIZED VIEW totals AS SELECT state, count(*) AS purchases FROM shop.purchase GROUP BY state;
CREATE UNIQUE INDEX ON totals (state);

CREATE COLLATION shop.caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE COLLATION bytewise (locale = 'C');
CREATE COLLATION unicode_fast (provider = builtin, locale = 'PG_UNICODE_FAST');
COMMENT ON COLLATION shop.caseless IS 'For addresses';
CREATE DOMAIN swedish AS text COLLATE "sv-x-icu";
CREATE TYPE full_name AS (given text COLLATE "de-x-icu", family swedish);
CREATE TYPE shelf AS RANGE (subtype = text, collation = "en-x-icu");
CREATE TYPE hours AS RANGE (subtype = time, multirange_type_name = shop.opening_hours);
CREATE TABLE stall (
    email text COLLATE shop.caseless PRIMARY KEY, keeper full_name, sign varchar(20) COLLATE "en-US-x-icu", town swedish,
    goods shelf, open shop.opening_hours, rented tstzrange DEFAULT tstzrange('2024-01-01', NULL), sizes int4multirange,
    rent money CHECK (rent > '0'), till macaddr UNIQUE, badge macaddr8, seen pg_lsn, as_of pg_snapshot,
    door point, walls box[], way path, ground polygon, reach circle, street line, front lseg, notice xml
);
CREATE INDEX ON stall (sign COLLATE bytewise DESC, town, (lower(sign) COLLATE "tr-x-icu"), rented);
CREATE VIEW signs AS SELECT upper(sign COLLATE unicode_fast) AS shouted, 'x' COLLATE shop.caseless AS mark, lower(rented),
        xmlelement(NAME stall, xmlattributes(town AS place), notice) AS entry, door <-> point(0, 0) AS distance
    FROM stall WHERE email <> 'a' COLLATE "C" AND rented @> '2025-01-01'::timestamptz ORDER BY town COLLATE "en-x-icu";
INSERT INTO stall VALUES (
    'Ann@example.org', ('Änne', 'Åberg'), 'Äpfel', 'Örebro', '[a,C)', '{[09:00,12:00),[13:00,17:00]}', DEFAULT, '{[1,3),[5,)}',
    '1,200.50', '08:00:2b:01:02:03', '08:00:2b:01:02:03:04:05', '16/B374D848', '10:20:14',
    '(1,2)', '{(1,1),(0,0);(3,3),(2,2)}', '[(0,0),(1,1)]', '((0,0),(1,2),(3,1))', '<(1,2),3>', '{1,-1,0}', '[(0,0),(1,1)]', '<p>open</p>');
