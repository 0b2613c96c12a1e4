//! The bounds on what is asked of a cluster, and on how long it is waited for.

use std::time::Duration;

/// ClickHouse's own default for `max_query_size`.
pub const MAX_SQL_BYTES: usize = 256 << 10;
/// A longer row is taken for a reply that is not ClickHouse's.
pub const MAX_ROW_BYTES: u64 = 256 << 20;
/// For a question about a table, and for a kill.
pub const SHORT_REQUEST: Duration = Duration::from_secs(20);
/// A request's thread outlives its statement's deadline by this, so that the statement is the one to stop.
pub const GRACE: Duration = Duration::from_secs(1);
/// How long a table's description is used before it is asked for again.
pub const DESCRIPTION_LIFE: Duration = Duration::from_secs(60);
/// A request's thread may be this many parts of a reply ahead of the statement that reads them.
pub const BUFFERED_PARTS: usize = 4;
/// How often a connection that is closing looks whether the kills have been sent.
pub const KILL_POLL: Duration = Duration::from_micros(100);
/// How long closing a connection waits for kills that are on their way.
pub const LAST_KILLS: Duration = Duration::from_millis(200);
/// A statement may stop this long before the time that it first had left.
pub const EARLY_STOP: Duration = Duration::from_millis(5);
