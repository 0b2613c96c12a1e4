/* The C API, with what a careless caller does to it. It also compiles as C++. */
#include <assert.h>
#include <ballpark.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static pthread_mutex_t running = PTHREAD_MUTEX_INITIALIZER;

static void *cancel_until_it_ends(void *statement) {
    while (pthread_mutex_trylock(&running) != 0) {
        ballpark_cancel((ballpark_statement *)statement);
        usleep(1000);
    }
    pthread_mutex_unlock(&running);
    return NULL;
}

static ballpark_result *query(ballpark_db *db, const char *sql) {
    ballpark_statement *statement;
    ballpark_result *result;
    assert(!ballpark_prepare(db, sql, &statement) && !ballpark_run(statement, 0, &result));
    ballpark_statement_free(statement);
    return result;
}

static void values_come_back(ballpark_db *db) {
    ballpark_appender *appender;
    assert(!ballpark_execute(db, "CREATE TABLE t (n INTEGER UNIQUE, s VARCHAR, at TIMESTAMP, x DOUBLE)"));
    assert(!ballpark_appender_open(db, "t", &appender));
    ballpark_value row[] = {ballpark_int64(7), ballpark_text("it's é"), ballpark_timestamp(-5), ballpark_null()};
    assert(!ballpark_append(appender, row, 4) && !ballpark_append(appender, row, 4));
    assert(ballpark_flush(appender) == BALLPARK_ERROR_CONSTRAINT);
    ballpark_discard(appender);
    assert(!ballpark_append(appender, row, 4));
    assert(ballpark_append(appender, row, 3) == BALLPARK_ERROR_VALUE);
    row[0] = ballpark_text("seven");
    assert(ballpark_append(appender, row, 4) == BALLPARK_ERROR_VALUE);
    ballpark_appender_free(appender);

    ballpark_result *result = query(db, "FROM t");
    ballpark_interval cell;
    const char *text, *nothing;
    int64_t integer;
    assert(ballpark_row_count(result) == 1 && ballpark_column_count(result) == 4);
    assert(!strcmp(ballpark_column_name(result, 2), "at") && !ballpark_column_name(result, 4));
    assert(!ballpark_get_interval(result, 0, 0, &cell) && cell.low == 7 && cell.status == BALLPARK_EXACT);
    assert(!strcmp(ballpark_column_type(result, 2), "TIMESTAMP"));
    assert(!ballpark_get_interval(result, 0, 3, &cell) && isnan(cell.value));
    assert(!ballpark_get_int64(result, 0, 2, &integer) && integer == -5);
    assert(!ballpark_get_text(result, 0, 1, &text) && !ballpark_get_text(result, 0, 3, &nothing));
    assert(!strcmp(text, "it's é") && !nothing);
    assert(ballpark_get_interval(result, 0, 1, &cell) == BALLPARK_ERROR_TYPE);
    assert(ballpark_get_int64(result, 1, 0, &integer) == BALLPARK_ERROR_VALUE);
    ballpark_result_free(result);
}

static void bad_rows_hold_up_no_good_ones(ballpark_db *db) {
    ballpark_appender *appender;
    int64_t sum;
    assert(!ballpark_execute(db, "CREATE TABLE k (n INTEGER NOT NULL UNIQUE)"));
    assert(!ballpark_appender_open(db, "k", &appender));
    ballpark_value one = ballpark_int64(1), two = ballpark_int64(2), four = ballpark_int64(4), null = ballpark_null();
    assert(!ballpark_append(appender, &one, 1));
    assert(ballpark_append(appender, &null, 1) == BALLPARK_ERROR_CONSTRAINT);
    assert(!ballpark_flush(appender));
    assert(!ballpark_append(appender, &one, 1) && !ballpark_append(appender, &two, 1));
    assert(ballpark_flush(appender) == BALLPARK_ERROR_CONSTRAINT && !ballpark_flush(appender));
    assert(!ballpark_append(appender, &two, 1) && !ballpark_append(appender, &four, 1));
    ballpark_appender_free(appender);
    ballpark_result *result = query(db, "SELECT SUM(n) FROM k");
    assert(!ballpark_get_int64(result, 0, 0, &sum) && sum == 7);
    ballpark_result_free(result);
}

static void estimates_have_intervals(ballpark_db *db) {
    ballpark_interval cell;
    assert(!ballpark_execute(db, "CREATE TABLE u AS SELECT range % 100 AS x FROM range(200000)"));
    ballpark_result *result = query(db, "ESTIMATE AVG(x) FROM u SAMPLING random SEED 1");
    assert(!ballpark_get_interval(result, 0, 0, &cell) && cell.low < 49.5 && 49.5 < cell.high);
    assert(ballpark_rows_read(result) > 0 && ballpark_rows_read(result) < 20000);
    assert(cell.status == BALLPARK_MET && ballpark_stop_reason(result) == BALLPARK_STOP_BOUND_MET);
    ballpark_result_free(result);
    result = query(db, "ESTIMATE AVG(x) > 10, AVG(x) > 49.5 FROM u SAMPLING random SEED 1");
    assert(!ballpark_get_interval(result, 0, 0, &cell) && cell.low == 1 && cell.status == BALLPARK_MET);
    assert(!ballpark_get_interval(result, 0, 1, &cell) && cell.low == 0 && cell.high == 1);
    ballpark_result_free(result);
    /* Each group has 100,000 rows, so its interval reaches over the threshold. */
    result = query(db, "ESTIMATE COUNT(*) FROM u GROUP BY x % 2 HAVING COUNT(*) > 100000 SAMPLING random SEED 1");
    assert(ballpark_row_count(result) < 2 && ballpark_undecided_left_out(result) == 2 - ballpark_row_count(result));
    ballpark_result_free(result);
    result = query(db, "ESTIMATE MAX(x) FROM u");
    assert(!strncmp(ballpark_warning(result, 0), "not_sampled: ", 13) && !ballpark_warning(result, 1));
    ballpark_result_free(result);
}

static void misuse_is_an_error(ballpark_db *db) {
    ballpark_statement *statement;
    ballpark_result *result;
    assert(ballpark_prepare(db, "SELEC", &statement) == BALLPARK_ERROR_SYNTAX && !statement);
    assert(strstr(ballpark_error_message(), "line 1, column 1"));
    assert(ballpark_execute(NULL, "SELECT 1") == BALLPARK_MISUSE && ballpark_execute(db, NULL) == BALLPARK_MISUSE);
    assert(ballpark_execute(db, "\xff") == BALLPARK_MISUSE && ballpark_open(NULL, NULL, NULL) == BALLPARK_MISUSE);
    assert(ballpark_run(NULL, 0, &result) == BALLPARK_MISUSE && !result);
    ballpark_result_free(NULL);
}

static ballpark_status status_with(const char *path, ballpark_options options, const char *sql) {
    ballpark_db *db;
    ballpark_status status = ballpark_open(path, &options, &db);
    if (!status) status = ballpark_execute(db, sql);
    ballpark_close(db);
    return status;
}

static void files_are_used_as_the_options_say(void) {
    const char *sort = "SELECT MAX(n) FROM (SELECT range AS n FROM range(150000) ORDER BY -n OFFSET 1)";
    char folder[] = "/tmp/ballpark-XXXXXX";
    char path[64];
    ballpark_options options;
    assert(mkdtemp(folder));
    snprintf(path, sizeof path, "%s/db", folder);
    memset(&options, 0, sizeof options);
    assert(!status_with(path, options, "CREATE TABLE t (n INTEGER)"));
    options.read_only = 1;
    assert(!status_with(path, options, "FROM t"));
    assert(status_with(path, options, "DROP TABLE t") == BALLPARK_ERROR_CONSTRAINT);
    assert(!unlink(path) && status_with(path, options, "SELECT 1") == BALLPARK_ERROR_FILE);

    memset(&options, 0, sizeof options);
    options.memory_limit = 4000000;
    options.temp_folder = path;
    assert(status_with(NULL, options, sort) == BALLPARK_ERROR_FILE);
    options.temp_folder = folder;
    assert(!status_with(NULL, options, sort));
    options.temp_limit = 1000;
    assert(status_with(NULL, options, sort) == BALLPARK_ERROR_LIMIT);
    options.temp_limit = 0;
    options.no_temp_files = 1;
    assert(status_with(NULL, options, sort) == BALLPARK_ERROR_LIMIT);
    options.temp_folder = "\xff";
    assert(status_with(NULL, options, sort) == BALLPARK_MISUSE);
    assert(!rmdir(folder));
}

int main(void) {
    ballpark_db *db;
    ballpark_statement *sum;
    ballpark_result *result;
    pthread_t other;
    ballpark_options options;
    memset(&options, 0, sizeof options);
    options.threads = 2;
    options.no_external_access = 1;
    assert(!ballpark_open(":memory:", &options, &db));
    assert(ballpark_execute(db, "COPY (SELECT 1) TO 'one.csv'") == BALLPARK_ERROR_FILE);
    values_come_back(db);
    bad_rows_hold_up_no_good_ones(db);
    estimates_have_intervals(db);
    misuse_is_an_error(db);
    files_are_used_as_the_options_say();

    assert(!ballpark_prepare(db, "SELECT SUM(range) FROM range(?)", &sum));
    ballpark_close(db);
    assert(ballpark_run(sum, 0, &result) == BALLPARK_ERROR_VALUE);
    assert(ballpark_bind(sum, 1, ballpark_null()) == BALLPARK_ERROR_VALUE);
    assert(!ballpark_bind(sum, 0, ballpark_int64(INT64_MAX / 2)));
    assert(ballpark_run(sum, 1000, &result) == BALLPARK_ERROR_TIMEOUT);
    pthread_mutex_lock(&running);
    assert(!pthread_create(&other, NULL, cancel_until_it_ends, sum));
    assert(ballpark_run(sum, 0, &result) == BALLPARK_ERROR_CANCELLED);
    pthread_mutex_unlock(&running);
    pthread_join(other, NULL);
    assert(!ballpark_bind(sum, 0, ballpark_int64(3)) && !ballpark_run(sum, 0, NULL));
    assert(ballpark_parameter_count(sum) == 1);
    ballpark_statement_free(sum);
    return 0;
}
