/* Appends the same rows as appender.rs through DuckDB's C appender; writes.py builds and times it.
 * DuckDB's Python package exports these functions but has no header, so they are declared here. */
#include <stdint.h>

int duckdb_open(const char *path, void **database);
int duckdb_connect(void *database, void **connection);
int duckdb_query(void *connection, const char *sql, void *result);
int duckdb_appender_create(void *connection, const char *schema, const char *table, void **appender);
int duckdb_append_int64(void *appender, int64_t value);
int duckdb_append_timestamp(void *appender, int64_t micros);
int duckdb_append_varchar(void *appender, const char *value);
int duckdb_append_double(void *appender, double value);
int duckdb_appender_end_row(void *appender);
int duckdb_appender_flush(void *appender);
int duckdb_appender_destroy(void **appender);
void duckdb_disconnect(void **connection);
void duckdb_close(void **database);

static void *database, *connection, *appender;

/* Each of these three functions returns zero on success. */
int set_up(void) {
    const char *table = "CREATE TABLE t (id BIGINT, ts TIMESTAMP, sensor VARCHAR, value DOUBLE)";
    return duckdb_open(0, &database) || duckdb_connect(database, &connection) ||
           duckdb_query(connection, table, 0) || duckdb_appender_create(connection, 0, "t", &appender);
}

int append(int rows, int rows_per_flush) {
    const char *sensors[] = {"north", "south", "east", "west"};
    int failed = 0;
    for (int64_t id = 0; id < rows; id++) {
        failed |= duckdb_append_int64(appender, id);
        failed |= duckdb_append_timestamp(appender, 10 * id);
        failed |= duckdb_append_varchar(appender, sensors[id % 4]);
        failed |= duckdb_append_double(appender, (double)(id % 1009) / 8);
        failed |= duckdb_appender_end_row(appender);
        if ((id + 1) % rows_per_flush == 0) {
            failed |= duckdb_appender_flush(appender);
        }
    }
    return failed | duckdb_appender_flush(appender);
}

int tear_down(void) {
    int failed = duckdb_appender_destroy(&appender);
    duckdb_disconnect(&connection);
    duckdb_close(&database);
    return failed;
}
