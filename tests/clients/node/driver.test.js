const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Readable } = require("node:stream");
const { text } = require("node:stream/consumers");
const { pipeline } = require("node:stream/promises");
const test = require("node:test");
const { Client } = require("pg");
const copy = require("pg-copy-streams");
const Cursor = require("pg-cursor");

async function connect(context) {
  const client = new Client(process.env.DATABASE_URL);
  await client.connect();
  context.after(() => client.end());
  return client;
}

test("every type as parameter and result", async (context) => {
  const client = await connect(context);
  // The driver reads points and circles into objects that it cannot write.
  for (const [type, sample] of require("../values.json").filter(([type]) => !["point", "circle"].includes(type))) {
    const { value } = (await client.query(`SELECT $1::${type} AS value`, [sample])).rows[0];
    assert.deepEqual((await client.query(`SELECT $1::${type}::text AS value`, [value])).rows, [{ value: sample }]);
  }
});

test("prepared statements, cursors and errors", async (context) => {
  const client = await connect(context);
  await client.query("CREATE TABLE numbers (n int PRIMARY KEY)");
  const insert = (n) => client.query({ name: "insert", text: "INSERT INTO numbers VALUES ($1)", values: [n] });
  for (let n = 0; n < 5; n++) await insert(n);
  await assert.rejects(insert(0), { code: "23505", constraint: "numbers_pkey", table: "numbers" });
  const cursor = client.query(new Cursor("SELECT n FROM numbers WHERE n > $1 ORDER BY n", [0]));
  assert.deepEqual(await cursor.read(3), [{ n: 1 }, { n: 2 }, { n: 3 }]);
  assert.deepEqual(await cursor.read(3), [{ n: 4 }]);
  await cursor.close();
  const results = await client.query("DELETE FROM numbers; SELECT 1");
  assert.deepEqual(results.map((result) => result.rowCount), [5, 1]);
});

test("copy", async (context) => {
  const client = await connect(context);
  await client.query("CREATE TABLE lines (n int, s text)");
  await pipeline(Readable.from(["1\ta", "b\n2\t\\N\n"]), client.query(copy.from("COPY lines FROM STDIN")));
  assert.equal(await text(client.query(copy.to("COPY lines TO STDOUT CSV"))), "1,ab\n2,\n");
});

test("cancel and notifications", async (context) => {
  const [client, other] = [await connect(context), await connect(context)];
  const cancelled = assert.rejects(client.query("SELECT pg_sleep(120)"), { code: "57014" });
  const cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND state = 'active'";
  while ((await other.query(cancel, [client.processID])).rowCount === 0);
  await cancelled;
  await client.query("LISTEN news");
  const heard = once(client, "notification");
  await other.query("NOTIFY news, 'extra'");
  assert.equal((await heard)[0].payload, "extra");
});
