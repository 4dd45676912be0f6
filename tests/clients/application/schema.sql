-- A shop that keeps its rules in the database.
CREATE EXTENSION citext;
CREATE SCHEMA audit;
CREATE TYPE stage AS ENUM ('open', 'paid', 'shipped');
CREATE TYPE address AS (street text, zip varchar(8));
CREATE DOMAIN price AS numeric(10, 2) NOT NULL DEFAULT 0 CHECK (VALUE >= 0);
CREATE SEQUENCE ticket START 100 INCREMENT 5;

CREATE TABLE customer (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    token uuid NOT NULL DEFAULT gen_random_uuid(),
    email citext NOT NULL UNIQUE,
    password text,
    home address,
    referrer int REFERENCES customer ON DELETE SET NULL,
    tax_id text UNIQUE NULLS NOT DISTINCT,
    profile jsonb NOT NULL DEFAULT '{}'
) WITH (fillfactor = 90);
CREATE TABLE product (
    sku text PRIMARY KEY CHECK (sku ~ '^[a-z]+$'),
    cost price,
    stock int NOT NULL DEFAULT 0 CONSTRAINT in_stock CHECK (stock >= 0),
    rank int UNIQUE DEFERRABLE
);
CREATE TABLE orders (
    id bigserial PRIMARY KEY,
    customer int NOT NULL REFERENCES customer DEFERRABLE INITIALLY DEFERRED,
    stage stage NOT NULL DEFAULT 'open',
    ticket int DEFAULT nextval('ticket'),
    label text GENERATED ALWAYS AS ('order ' || id) STORED
);
CREATE TABLE line (
    order_id bigint REFERENCES orders ON DELETE CASCADE,
    sku text DEFAULT 'misc' REFERENCES product ON UPDATE CASCADE ON DELETE SET DEFAULT,
    quantity int NOT NULL,
    PRIMARY KEY (order_id, sku)
);
CREATE TABLE refund (
    order_id bigint,
    sku text,
    FOREIGN KEY (order_id, sku) REFERENCES line MATCH FULL ON DELETE RESTRICT
);
CREATE UNLOGGED TABLE visit (path text);
CREATE TABLE audit.event (id serial PRIMARY KEY, what text NOT NULL);
CREATE INDEX ON orders USING hash (customer);
CREATE INDEX open_orders ON orders (ticket DESC) INCLUDE (customer) WHERE stage = 'open';
CREATE INDEX CONCURRENTLY ON customer ((profile ->> 'tier'));

CREATE FUNCTION total(wanted bigint, tax numeric DEFAULT 0) RETURNS numeric LANGUAGE sql STABLE AS $$
    SELECT round(sum(cost * quantity) * (1 + tax), 2) FROM line JOIN product USING (sku) WHERE order_id = wanted
$$;
CREATE FUNCTION total(VARIADIC skus text[]) RETURNS numeric LANGUAGE sql STABLE
    RETURN (SELECT sum(cost) FROM product WHERE sku = ANY (skus));
CREATE FUNCTION count_rows(name regclass, OUT n bigint) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('SELECT count(*) FROM %s', name) INTO STRICT n;
END $$;
CREATE FUNCTION scarce(below int) RETURNS TABLE (sku text, missing int) LANGUAGE plpgsql AS $$
DECLARE
    every CURSOR FOR SELECT * FROM product p ORDER BY p.sku;
BEGIN
    FOR item IN every LOOP
        CONTINUE WHEN item.stock >= below;
        sku := item.sku;
        missing := below - item.stock;
        RETURN NEXT;
    END LOOP;
END $$;
CREATE PROCEDURE buy(who int, what text, amount int, INOUT outcome text DEFAULT NULL) LANGUAGE plpgsql AS $$
DECLARE
    placed orders.id%TYPE;
    broken text;
BEGIN
    INSERT INTO orders (customer) VALUES (who) RETURNING id INTO placed;
    INSERT INTO line VALUES (placed, what, amount);
    outcome := 'placed ' || placed;
EXCEPTION WHEN check_violation OR foreign_key_violation THEN
    GET STACKED DIAGNOSTICS broken = CONSTRAINT_NAME;
    outcome := 'refused by ' || broken;
END $$;

CREATE FUNCTION hash_password() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.password := md5(NEW.password);
    RETURN NEW;
END $$;
CREATE TRIGGER hash BEFORE INSERT OR UPDATE OF password ON customer
    FOR EACH ROW WHEN (NEW.password IS NOT NULL) EXECUTE FUNCTION hash_password();
CREATE FUNCTION take_stock() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE product p SET stock = stock - taken.quantity
    FROM (SELECT sku, sum(quantity) AS quantity FROM added GROUP BY sku) taken WHERE taken.sku = p.sku;
    RETURN NULL;
END $$;
CREATE TRIGGER take AFTER INSERT ON line REFERENCING NEW TABLE AS added EXECUTE FUNCTION take_stock();
CREATE FUNCTION audit.note() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO audit.event (what) VALUES (concat_ws(' ', TG_ARGV[0], TG_OP, TG_TABLE_NAME, OLD, NEW));
    PERFORM pg_notify('orders', TG_OP);
    RETURN NULL;
END $$;
CREATE TRIGGER note AFTER UPDATE OR DELETE ON orders FOR EACH ROW EXECUTE FUNCTION audit.note('shop');
CREATE FUNCTION require_lines() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM line WHERE order_id = NEW.id) THEN
        RAISE 'order % is empty', NEW.id USING ERRCODE = '23000', HINT = 'Add a line.';
    END IF;
    RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER has_lines AFTER INSERT ON orders DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION require_lines();

CREATE VIEW cheap AS SELECT sku, cost, stock FROM product WHERE cost < 10 WITH CHECK OPTION;
CREATE VIEW summary AS
    SELECT o.id, c.email, o.stage, total(o.id) FROM orders o JOIN customer c ON c.id = o.customer;
CREATE FUNCTION advance() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE orders SET stage = NEW.stage WHERE id = OLD.id;
    RETURN NEW;
END $$;
CREATE TRIGGER advance INSTEAD OF UPDATE ON summary FOR EACH ROW EXECUTE FUNCTION advance();

INSERT INTO customer (email, password, home, referrer, tax_id, profile) VALUES
    ('Ann@example.com', 'secret', ('1 High St', 'N1'), NULL, NULL, '{"tier": "gold"}'),
    ('bob@example.com', NULL, NULL, 1, 'b', DEFAULT);
INSERT INTO product VALUES ('misc', 0, 0, 1), ('tea', 3.5, 20, 2), ('pot', 24, 2, 3);
CALL buy(1, 'tea', 4);
CALL buy(2, 'pot', 1);
INSERT INTO refund VALUES (1, 'tea');
ALTER TABLE line ADD CONSTRAINT bulk CHECK (quantity > 1) NOT VALID;
CREATE MATERIALIZED VIEW sales AS SELECT sku, sum(quantity) AS sold FROM line GROUP BY sku;
CREATE UNIQUE INDEX ON sales (sku);
COMMENT ON TABLE orders IS 'What''s been bought';
COMMENT ON COLUMN orders.ticket IS 'For the counter';
COMMENT ON FUNCTION scarce IS 'What to reorder';
ALTER TABLE orders OWNER TO shopkeeper;
