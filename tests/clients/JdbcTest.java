import java.io.*;
import java.sql.*;
import java.util.*;
import org.postgresql.PGConnection;

/** Takes a JDBC URL, and reads lines of a type and a value's text from the standard input. */
public class JdbcTest {
    static Connection connection;

    public static void main(String[] arguments) throws Exception {
        connection = DriverManager.getConnection(arguments[0]);
        for (String line : new BufferedReader(new InputStreamReader(System.in)).lines().toList()) {
            roundTrip(line.split("\t")[0], line.split("\t")[1]);
        }
        var price = connection.prepareStatement("SELECT (?::numeric::money * 2)::money AS value");
        for (int use = 0; use < 7; use++) {
            price.setDouble(1, 6.25);
            var rows = price.executeQuery();
            rows.next();
            expect(12.5, rows.getDouble(1));
        }
        execute("""
            CREATE TABLE author (id serial PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, feels mood DEFAULT 'sad');
            CREATE TABLE book (author int REFERENCES author ON DELETE CASCADE, price numeric(6, 2));
            COMMENT ON TABLE author IS 'Writers';
            CREATE FUNCTION twice(n int) RETURNS int LANGUAGE sql AS 'SELECT n * 2'""");
        batches();
        fetchSizesAndSavepoints();
        copyCancelAndNotifications();
        metadata();
    }

    static void expect(Object expected, Object actual) {
        if (!Objects.equals(expected, actual)) throw new AssertionError("expected " + expected + ", got " + actual);
    }

    static void execute(String sql) throws SQLException {
        connection.createStatement().execute(sql);
    }

    static void expectFailure(String state, AutoCloseable action) throws Exception {
        try {
            action.close();
            expect(state, "success");
        } catch (SQLException error) {
            expect(state, error.getSQLState());
        }
    }

    /** Those columns of every row, as `a b, c d`. */
    static String show(ResultSet rows, String... columns) throws SQLException {
        var lines = new ArrayList<String>();
        while (rows.next()) {
            var values = new ArrayList<String>();
            for (String column : columns) values.add(rows.getString(column));
            lines.add(String.join(" ", values));
        }
        return String.join(", ", lines);
    }

    /** The driver prepares a statement on the server, and turns to binary forms, at its fifth use. */
    static void roundTrip(String type, String text) throws SQLException {
        var read = connection.prepareStatement("SELECT ?::text::" + type);
        var write = connection.prepareStatement("SELECT ?::" + type + "::text AS value");
        for (int use = 0; use < 7; use++) {
            read.setString(1, text);
            var rows = read.executeQuery();
            rows.next();
            write.setObject(1, rows.getObject(1));
            expect(text, show(write.executeQuery(), "value"));
        }
    }

    static void batches() throws Exception {
        var insert = connection.prepareStatement("INSERT INTO author (name) VALUES (?)", Statement.RETURN_GENERATED_KEYS);
        for (String name : List.of("a", "b", "c")) {
            insert.setString(1, name);
            insert.addBatch();
        }
        expect("[1, 1, 1]", Arrays.toString(insert.executeBatch()));
        expect("1, 2, 3", show(insert.getGeneratedKeys(), "id"));
        insert.addBatch();
        expectFailure("23505", insert::executeBatch);
        var call = connection.prepareCall("{? = call twice(?)}");
        call.registerOutParameter(1, Types.INTEGER);
        call.setInt(2, 21);
        call.execute();
        expect(42, call.getInt(1));
    }

    static void fetchSizesAndSavepoints() throws Exception {
        connection.setAutoCommit(false);
        connection.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
        var statement = connection.createStatement();
        statement.setFetchSize(2);
        var rows = statement.executeQuery("SELECT name FROM author ORDER BY id");
        var savepoint = connection.setSavepoint();
        expectFailure("22012", () -> execute("SELECT 1 / 0"));
        connection.rollback(savepoint);
        expect("a, b, c", show(rows, "name"));
        connection.setAutoCommit(true);
    }

    static void copyCancelAndNotifications() throws Exception {
        var driver = connection.unwrap(PGConnection.class);
        expect(2L, driver.getCopyAPI().copyIn("COPY book FROM STDIN CSV", new StringReader("1,9.5\n2,\n")));
        var copied = new StringWriter();
        driver.getCopyAPI().copyOut("COPY book TO STDOUT CSV", copied);
        expect("1,9.50\n2,\n", copied.toString());
        var slow = connection.createStatement();
        slow.setQueryTimeout(1);
        expectFailure("57014", () -> slow.execute("SELECT pg_sleep(120)"));
        execute("LISTEN news; NOTIFY news, 'extra'");
        expect("extra", driver.getNotifications(120_000)[0].getParameter());
    }

    static void metadata() throws SQLException {
        var meta = connection.getMetaData();
        expect(18, meta.getDatabaseMajorVersion());
        expect(63, meta.getMaxTableNameLength());
        expect("information_schema, pg_catalog, public", show(meta.getSchemas(), "TABLE_SCHEM"));
        expect("author Writers, book null", show(meta.getTables(null, "public", "%", new String[] {"TABLE"}), "TABLE_NAME", "REMARKS"));
        expect(
            "id serial 10 NO YES, name varchar 20 NO NO, feels mood 2147483647 YES NO",
            show(meta.getColumns(null, null, "author", "%"), "COLUMN_NAME", "TYPE_NAME", "COLUMN_SIZE", "IS_NULLABLE", "IS_AUTOINCREMENT"));
        expect("id 1 author_pkey", show(meta.getPrimaryKeys(null, null, "author"), "COLUMN_NAME", "KEY_SEQ", "PK_NAME"));
        expect("author id 0", show(meta.getImportedKeys(null, null, "book"), "PKTABLE_NAME", "PKCOLUMN_NAME", "DELETE_RULE"));
        expect("book", show(meta.getExportedKeys(null, null, "author"), "FKTABLE_NAME"));
        expect("author_name_key name, author_pkey id", show(meta.getIndexInfo(null, null, "author", true, false), "INDEX_NAME", "COLUMN_NAME"));
        expect("id", show(meta.getBestRowIdentifier(null, null, "author", 0, false), "COLUMN_NAME"));
        expect("twice", show(meta.getFunctions(null, "public", "%"), "FUNCTION_NAME"));
        expect("returnValue, n", show(meta.getFunctionColumns(null, "public", "twice", "%"), "COLUMN_NAME"));
        expect("positive", show(meta.getUDTs(null, "public", "%", new int[] {Types.DISTINCT}), "TYPE_NAME"));
        expect(true, show(meta.getTablePrivileges(null, null, "book"), "PRIVILEGE").contains("SELECT"));
        expect(true, show(meta.getTypeInfo(), "TYPE_NAME").contains("jsonb"));
        expect(true, meta.getSQLKeywords().contains("ilike"));
        var columns = connection.prepareStatement("SELECT id, price FROM author, book").getMetaData();
        expect("author true 6 2", columns.getTableName(1) + " " + columns.isAutoIncrement(1) + " " + columns.getPrecision(2) + " " + columns.getScale(2));
    }
}
