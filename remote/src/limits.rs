//! The size limits and timeouts for requests to ClickHouse.

use std::time::Duration;

/// The longest query that is sent. This is ClickHouse's own default for `max_query_size`.
pub const MAX_SQL_BYTES: usize = 256 << 10;
/// The longest row that is read from a reply. A longer line is treated as a malformed reply.
pub const MAX_ROW_BYTES: u64 = 256 << 20;
/// The timeout for connecting, for a query about a table's metadata, and for a `KILL QUERY`.
pub const SHORT_REQUEST: Duration = Duration::from_secs(20);
/// A request times out this long after its statement's deadline, so that the user sees the deadline and not a network
/// error.
pub const GRACE: Duration = Duration::from_secs(1);
/// How long a table's description is used before it is asked for again.
pub const DESCRIPTION_LIFE: Duration = Duration::from_secs(60);
/// A request's thread may be this many parts of a reply ahead of the statement that reads them.
pub const BUFFERED_PARTS: usize = 4;
/// How often a connection that is closing checks whether its `KILL QUERY` requests have been sent.
pub const KILL_POLL: Duration = Duration::from_micros(100);
/// The longest that closing a connection waits for those requests.
pub const LAST_KILLS: Duration = Duration::from_millis(200);
/// The scheduler may stop a statement a little before its deadline, so a `KILL QUERY` is expected from this long before
/// it.
pub const EARLY_STOP: Duration = Duration::from_millis(5);
