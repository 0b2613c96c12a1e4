// Ballpark's C API. Generated from bindings/c/src; do not edit.
//
// A function that can fail returns BALLPARK_OK or the kind of failure, and ballpark_error_message
// then gives the reason. Text is UTF-8 and zero-terminated. Rows, columns and parameters count
// from 0. Each pointer must be either valid for its use or NULL, and NULL is an error unless the
// function says otherwise. Threads may share a database, but any other object is for one thread at
// a time. Enums may gain values. Objects may be freed in any order, and freeing NULL does nothing.

#ifndef BALLPARK_H
#define BALLPARK_H

#include <stddef.h>
#include <stdint.h>

// `BALLPARK_OK`, or one of the kinds of error in the manual. `BALLPARK_MISUSE` means that the call
// broke this header's rules, for example with a NULL pointer or text that is not UTF-8.
typedef enum {
  BALLPARK_OK = 0,
  BALLPARK_MISUSE = 1,
  BALLPARK_ERROR_SYNTAX = 2,
  BALLPARK_ERROR_NAME = 3,
  BALLPARK_ERROR_TYPE = 4,
  BALLPARK_ERROR_UNSUPPORTED = 5,
  BALLPARK_ERROR_VALUE = 6,
  BALLPARK_ERROR_CONSTRAINT = 7,
  BALLPARK_ERROR_FILE = 8,
  BALLPARK_ERROR_LIMIT = 9,
  BALLPARK_ERROR_TIMEOUT = 10,
  BALLPARK_ERROR_CANCELLED = 11,
  BALLPARK_ERROR_OVERLOADED = 12,
  BALLPARK_ERROR_INTERNAL = 13,
  BALLPARK_ERROR_REMOTE = 14,
} ballpark_status;

// Why an estimate stopped. Any other statement is `BALLPARK_STOP_EXACT`.
typedef enum {
  BALLPARK_STOP_EXACT = 0,
  BALLPARK_STOP_BOUND_MET = 1,
  BALLPARK_STOP_DEADLINE = 2,
  BALLPARK_STOP_CANCELLED = 3,
  BALLPARK_STOP_SAMPLE_LIMIT = 4,
} ballpark_stop;

// How good a cell is. A cell that is not estimated is exact.
typedef enum {
  BALLPARK_EXACT = 0,
  // The interval meets the bound.
  BALLPARK_MET = 1,
  // The interval is valid, but wider than asked, or no bound was asked.
  BALLPARK_WIDE = 2,
  // There is no value, and the interval's ends are guaranteed bounds.
  BALLPARK_UNKNOWN = 3,
} ballpark_cell_status;

// Buffers rows for one table.
typedef struct ballpark_appender ballpark_appender;

// A database. Each statement commits by itself.
typedef struct ballpark_db ballpark_db;

// A statement's rows and report. Text that is read from a result is valid until the result is
// freed.
typedef struct ballpark_result ballpark_result;

// A parsed statement, and its parameters.
typedef struct ballpark_statement ballpark_statement;

// A parameter, or a cell to append. The fields are private, so make one with the functions below.
// A value is converted as `INSERT` would convert it, so a date or a decimal can be given as text.
typedef struct {
  uint32_t kind;
  int64_t integer;
  double real;
  const char *text;
} ballpark_value;

// Settings for a database. Start from `{0}`, which gives the defaults.
typedef struct {
  // How many threads may work at once. The default is one for each core.
  uint64_t threads;
  // The memory limit in bytes. The default is 80% of the machine's memory.
  uint64_t memory_limit;
  // If nonzero, SQL cannot use files or the network.
  uint64_t no_external_access;
  // If nonzero, a commit does not wait for the disk.
  uint64_t no_sync;
  // If nonzero, the stored database must exist and is left unchanged. Several processes may then
  // open it at once.
  uint64_t read_only;
  // If nonzero, a statement that does not fit in memory fails, and makes no temporary file.
  uint64_t no_temp_files;
  // The most bytes that temporary files may hold together. The default is 100 GB.
  uint64_t temp_limit;
  // The folder for temporary files. The default is the system's.
  const char *temp_folder;
  // Reserved for future settings. Must be zero.
  uint64_t reserved[8];
} ballpark_options;

// A cell's value and confidence interval. A NULL or unknown value is NaN, and an end with no bound
// is infinite.
typedef struct {
  double value;
  double low;
  double high;
  ballpark_cell_status status;
} ballpark_interval;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Opens an appender for `table`. Free it with `ballpark_appender_free`.
ballpark_status ballpark_appender_open(const ballpark_db *db,
                                       const char *table,
                                       ballpark_appender **appender);

// Adds a row, which needs a value for each column. A row fails if a value cannot be converted, or
// is NULL in a `NOT NULL` column. That row is left out, and the others are not affected.
ballpark_status ballpark_append(ballpark_appender *appender,
                                const ballpark_value *values,
                                size_t count);

// Makes the buffered rows visible, as one write. If the write fails, no row is added and all are
// kept.
//
// A duplicate key is detected only here, as `BALLPARK_ERROR_CONSTRAINT`. You can then remove its
// cause, discard the rows, or simply continue. The next flush first adds the kept rows, leaving
// out those that would still be duplicates. That is a separate write, which takes effect even if
// the newer rows then fail.
ballpark_status ballpark_flush(ballpark_appender *appender);

// Discards the rows that no flush has added yet.
void ballpark_discard(ballpark_appender *appender);

// Flushes and frees an appender. Duplicates are left out, and a failure cannot be reported.
void ballpark_appender_free(ballpark_appender *appender);

// The message of the last call that failed on this thread. The text is valid until another call
// fails on this thread.
const char *ballpark_error_message(void);

// The library's version, such as "0.1.0".
const char *ballpark_version(void);

// Opens the database that is stored at `path`. If `path` is NULL or ":memory:", creates a new
// database in memory. `options` may be NULL.
ballpark_status ballpark_open(const char *path, const ballpark_options *options, ballpark_db **db);

// Runs one or more statements, and discards their results.
ballpark_status ballpark_execute(const ballpark_db *db, const char *sql);

// Frees a database. Its statements and appenders keep it open until they are freed too.
void ballpark_close(ballpark_db *db);

size_t ballpark_row_count(const ballpark_result *result);

size_t ballpark_column_count(const ballpark_result *result);

// The column's name, or NULL if there is no such column.
const char *ballpark_column_name(const ballpark_result *result, size_t column);

// The SQL name of the column's type, such as "BIGINT", or NULL if there is no such column.
const char *ballpark_column_type(const ballpark_result *result, size_t column);

// The number of rows that an estimate read from its sampled tables.
uint64_t ballpark_rows_read(const ballpark_result *result);

// The number of rows that a write added, changed or deleted.
uint64_t ballpark_rows_affected(const ballpark_result *result);

ballpark_stop ballpark_stop_reason(const ballpark_result *result);

// With `GROUP BY`, the most rows that a group missed by the sample can have, at the stated
// confidence.
uint64_t ballpark_max_missed_group_rows(const ballpark_result *result);

// How many groups `HAVING` or `LIMIT` left out that could still belong, given their intervals.
uint64_t ballpark_undecided_left_out(const ballpark_result *result);

// The warning at `index`, written as its code, a colon and its message. Returns NULL past the last
// warning.
const char *ballpark_warning(const ballpark_result *result, size_t index);

// Reads a cell of any numeric column. A boolean is read as 0 or 1.
ballpark_status ballpark_get_interval(const ballpark_result *result,
                                      size_t row,
                                      size_t column,
                                      ballpark_interval *interval);

// Reads an integer, a boolean, or a timestamp as microseconds. A NULL is an error.
ballpark_status ballpark_get_int64(const ballpark_result *result,
                                   size_t row,
                                   size_t column,
                                   int64_t *integer);

// Reads any cell as a cast to `VARCHAR` would, with a zero byte written as `\0`. A SQL NULL gives
// a NULL pointer.
ballpark_status ballpark_get_text(const ballpark_result *result,
                                  size_t row,
                                  size_t column,
                                  const char **text);

void ballpark_result_free(ballpark_result *result);

// Parses one statement, to be run many times. Free it with `ballpark_statement_free`.
ballpark_status ballpark_prepare(const ballpark_db *db,
                                 const char *sql,
                                 ballpark_statement **statement);

size_t ballpark_parameter_count(const ballpark_statement *statement);

// Sets a parameter, which keeps its value for every run until it is set again.
ballpark_status ballpark_bind(ballpark_statement *statement, size_t index, ballpark_value value);

// Runs the statement. A nonzero `deadline_us` acts as a `DEADLINE` clause, in microseconds from
// this call. `result` may be NULL if the result is not wanted.
ballpark_status ballpark_run(const ballpark_statement *statement,
                             uint64_t deadline_us,
                             ballpark_result **result);

// Stops the run that is in progress, if any. An estimate that has finished a round returns its
// answer so far. This may be called from any thread, and from a signal handler.
void ballpark_cancel(const ballpark_statement *statement);

void ballpark_statement_free(ballpark_statement *statement);

ballpark_value ballpark_null(void);

ballpark_value ballpark_int64(int64_t integer);

ballpark_value ballpark_double(double real);

// The text is copied when the value is bound or appended.
ballpark_value ballpark_text(const char *text);

// Makes a timestamp from microseconds since 1970-01-01 UTC.
ballpark_value ballpark_timestamp(int64_t micros);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* BALLPARK_H */
