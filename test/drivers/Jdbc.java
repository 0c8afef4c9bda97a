// The client of test/t/jdbc.pl.  It prints a line for each scenario: its name and what it saw.
import java.sql.*;
import java.util.*;
import java.util.concurrent.*;

public class Jdbc {
    static String url;

    interface Work {
        Object run() throws SQLException;
    }

    // Every PreparedStatement is prepared on the server from its first run.
    static Connection connect(String user) throws SQLException {
        return DriverManager.getConnection(url + "?prepareThreshold=1&preparedStatementCacheQueries=1000&user=" + user);
    }

    static String outcome(Work work) {
        try {
            return String.valueOf(work.run());
        } catch (SQLException e) {
            return e.getSQLState();
        }
    }

    static long value(Connection connection, String sql, int... parameters) throws SQLException {
        try (PreparedStatement statement = connection.prepareStatement(sql)) {
            for (int i = 0; i < parameters.length; i++)
                statement.setInt(i + 1, parameters[i]);
            ResultSet result = statement.executeQuery();
            result.next();
            return result.getLong(1);
        }
    }

    static void prepared(Connection connection) throws SQLException {
        System.out.print("prepared:");
        for (int megabytes : new int[] {8, 8, 40, 8})
            System.out.print(" " + outcome(() -> value(connection, "SELECT take(?)", megabytes)));
        System.out.println("\non the server: "
            + value(connection, "SELECT count(*) FROM pg_prepared_statements WHERE statement LIKE 'SELECT take%'"));
    }

    // Twenty statements of 8 MB, but for the tenth.
    static void batch(Connection connection, int tenth) throws SQLException {
        try (PreparedStatement statement = connection.prepareStatement("INSERT INTO taken VALUES (take(?))")) {
            for (int i = 1; i <= 20; i++) {
                statement.setInt(1, i == 10 ? tenth : 8);
                statement.addBatch();
            }
            System.out.print("batch with " + tenth + ": " + outcome(() -> statement.executeBatch().length));
        }
        connection.commit();
        System.out.println(" " + value(connection, "SELECT count(*) FROM taken"));
    }

    // Tells how many rows came in ascending order, and how it ended.
    static void fetch(Connection connection, String name, String sql) throws SQLException {
        int[] rows = {0};
        String end = outcome(() -> {
            try (PreparedStatement statement = connection.prepareStatement(sql)) {
                statement.setFetchSize(1000);
                for (ResultSet result = statement.executeQuery(); result.next() && result.getInt(1) == rows[0] + 1;)
                    rows[0]++;
            }
            return "done";
        });
        connection.rollback();
        System.out.println(name + ": " + rows[0] + " " + end);
    }

    static void manyStatements(String user) throws SQLException {
        try (Connection connection = connect(user)) {
            System.out.println(user + ": " + outcome(() -> {
                int right = 0;
                for (int i = 0; i < 600; i++)
                    if (value(connection, "SELECT count(*) + " + i % 300 + " FROM parts WHERE k <> ?", 1) == 9 + i % 300)
                        right++;
                return right;
            }));
        }
    }

    static void crowd() throws Exception {
        ExecutorService threads = Executors.newFixedThreadPool(6);
        CyclicBarrier connected = new CyclicBarrier(6);
        Callable<String> client = () -> {
            try (Connection connection = connect("crowd")) {
                connected.await();
                return outcome(() -> value(connection, "SELECT take(?, true)", 60));
            }
        };
        System.out.print("crowd:");
        for (Future<String> result : threads.invokeAll(Collections.nCopies(6, client)))
            System.out.print(" " + result.get());
        System.out.println();
        threads.shutdown();
    }

    public static void main(String[] arguments) throws Exception {
        url = arguments[0];
        try (Connection connection = connect("limited")) {
            prepared(connection);
            connection.setAutoCommit(false);
            batch(connection, 8);
            batch(connection, 40);
            fetch(connection, "sort", "SELECT i, repeat('x', 400) || i FROM generate_series(100000, 1, -1) i ORDER BY i");
            fetch(connection, "runaway",
                "WITH RECURSIVE r (i, t) AS (SELECT 1, '' UNION SELECT i + 1, repeat('x', 400) FROM r) SELECT i FROM r");
        }
        manyStatements("strict");
        manyStatements("cached");
        crowd();
    }
}
