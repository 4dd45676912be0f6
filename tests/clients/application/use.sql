-- Each line is one request. They run in order, and some are meant to fail.
SELECT id, password = md5('secret'), (home).zip FROM customer WHERE email = 'ANN@example.com'
INSERT INTO customer (email, tax_id) VALUES ('ANN@EXAMPLE.COM', 'x')
INSERT INTO customer (email) VALUES ('cy@example.com')
INSERT INTO customer (id, email) VALUES (9, 'cy@example.com')
INSERT INTO customer (email, tax_id, referrer) VALUES ('cy@example.com', 'c', 2) RETURNING id, profile
INSERT INTO product VALUES ('Cup', 1, 1, 4)
INSERT INTO product VALUES ('cup', -1, 1, 4)
INSERT INTO product VALUES ('cup', 1, NULL, 4)
UPDATE product SET rank = rank + 1
UPDATE product SET rank = 2 WHERE sku = 'tea'
CALL buy(1, 'pot', 5)
CALL buy(1, 'none', 2)
CALL buy(1, 'tea', 1)
CALL buy(1, 'tea', 2)
CALL buy(77, 'tea', 2)
INSERT INTO orders (customer) VALUES (1)
INSERT INTO refund VALUES (1, NULL)
DELETE FROM orders WHERE id = 1
DELETE FROM customer WHERE id = 2
DELETE FROM orders WHERE id = 2 RETURNING *; DELETE FROM customer WHERE id = 2
SELECT id, referrer FROM customer ORDER BY id
UPDATE product SET sku = 'teapot' WHERE sku = 'pot' RETURNING old.sku, new.sku
UPDATE summary SET stage = 'paid' WHERE id = 1 RETURNING *
UPDATE cheap SET cost = 11 WHERE sku = 'tea'
INSERT INTO cheap VALUES ('cup', 2, 1) ON CONFLICT (sku) DO UPDATE SET stock = cheap.stock + 1 RETURNING *
MERGE INTO product p USING (VALUES ('cup', 5), ('mug', 6)) d (sku, n) ON p.sku = d.sku WHEN MATCHED AND n > (SELECT 1) THEN UPDATE SET stock = stock + n WHEN NOT MATCHED THEN INSERT (sku, stock) VALUES (d.sku, n)
SELECT * FROM scarce(10)
SELECT total(1), total(1, tax => 0.2), total('tea', 'cup'), (SELECT n FROM count_rows('line'))
ALTER TABLE line VALIDATE CONSTRAINT bulk
REFRESH MATERIALIZED VIEW CONCURRENTLY sales
SELECT * FROM sales ORDER BY sku
ALTER TABLE customer RENAME email TO mail; ALTER TABLE customer ADD points int NOT NULL DEFAULT 7, DROP tax_id
ALTER TYPE stage ADD VALUE 'lost' BEFORE 'shipped'
ALTER TABLE customer DROP mail
SELECT * FROM summary ORDER BY id
SELECT pg_get_viewdef('summary'), enum_range(NULL::stage)::text, obj_description('orders'::regclass, 'pg_class')
DROP TYPE stage
TRUNCATE orders
ALTER TABLE refund DISABLE TRIGGER ALL; INSERT INTO refund VALUES (99, 'x'); ALTER TABLE refund ENABLE TRIGGER ALL
INSERT INTO refund VALUES (98, 'x')
CREATE TEMP TABLE copied (LIKE product INCLUDING ALL); INSERT INTO copied (sku) VALUES ('a') RETURNING *
DO $$ BEGIN INSERT INTO visit VALUES ('/'); ASSERT count_rows('visit') = 0, 'visited'; END $$
SELECT * FROM audit.event ORDER BY id
