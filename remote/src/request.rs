//! Sends queries to a ClickHouse server, and streams the replies back.
//!
//! A frozen node can block a request for minutes, so a statement never waits on a socket itself. [`Server::start`]
//! gives the request a thread of its own, which decodes the reply and sends it through a bounded channel, while the
//! statement parks and keeps its deadline. If the statement stops early, dropping its [`Reply`] sends `KILL QUERY`.
//!
//! Short metadata queries use [`Server::texts`] and [`Server::catalog`], which block the calling thread.

use crate::address::{Address, Login};
use crate::channel::{Receiver, channel, spawn};
use crate::failure::Failure;
use crate::http::Client;
use crate::limits::{BUFFERED_PARTS, EARLY_STOP, GRACE, KILL_POLL, LAST_KILLS, SHORT_REQUEST};
use crate::settings::{Agreed, Setting};
use crate::tsv::{ROW_END, read_row};
use ballparkdb_catalog::{Error, Result, error};
use ballparkdb_exec::{Context, fresh_seed};
use parking_lot::Mutex;
use std::borrow::Cow;
use std::io::{self, BufReader, Read};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

/// Settings that lift the limits on what a query reads, for queries on the `system` tables. All the rows of such a
/// table count as read, so a limit that was meant for data can refuse even a small lookup.
const NO_LIMITS: &[Setting] = &[
    ("max_rows_to_read", "0"),
    ("max_bytes_to_read", "0"),
    ("max_columns_to_read", "0"),
    ("max_result_rows", "0"),
    ("max_result_bytes", "0"),
];
/// More settings of the same kind, which older servers do not know.
const NO_LEAF_LIMITS: &[Setting] =
    &[("max_rows_to_read_leaf", "0"), ("max_bytes_to_read_leaf", "0")];

/// One ClickHouse server, with the login and the settings to use for it.
pub struct Server {
    pub address: Address,
    /// The server's version and the settings to override. `ATTACH` sets this once.
    pub agreed: OnceLock<Agreed>,
    client: Client,
    /// Whether to send the [`optional_settings`]. It becomes false once the server has refused to let the user change
    /// them.
    takes_optional_settings: AtomicBool,
    /// The id of the process that ran `ATTACH`. A forked child has a copy of this value, but must not kill its parent's
    /// queries.
    process: u32,
    /// The times from which a `KILL QUERY` is owed: one for each running query that has a deadline, and one for each
    /// kill that is being sent. An entry expires when its query's [`Reply`] is dropped or its kill has been sent.
    due: Mutex<Vec<Weak<Instant>>>,
}

/// The parts of a reply's HTTP status line and headers that say whether the query failed.
pub struct Head {
    pub status: u16,
    /// A server that fails after it has sent its status of 200 may still add this header.
    pub exception_code: Option<u32>,
}

/// A reply that is still arriving, in parts of type `T`. Dropping it before its end kills the query on the server.
pub struct Reply<T> {
    server: Arc<Server>,
    query_id: String,
    parts: Receiver<Option<T>>,
    has_ended: bool,
    /// Keeps this query's entry in `Server::due` alive.
    _due: Option<Arc<Instant>>,
}

/// One query on its way to the server.
#[derive(Clone, Copy)]
struct Request<'a> {
    sql: &'a str,
    id: &'a str,
    /// How long the whole reply may take.
    limit: Option<Duration>,
    settings: &'a [Setting<'a>],
}

pub type Row<'a> = [Cow<'a, [u8]>];

impl Server {
    pub fn new(url: &str, mut login: Login) -> Result<Self> {
        let address = Address::parse(url, &mut login)?;
        Ok(Self {
            address,
            agreed: OnceLock::new(),
            client: Client::new(&login)?,
            takes_optional_settings: AtomicBool::new(true),
            process: std::process::id(),
            due: Mutex::default(),
        })
    }

    pub fn bad_reply(&self) -> Error {
        error!(Remote, "{} gave a reply that is not what ClickHouse gives", self.address.origin)
    }

    /// Returns the server's major version, or zero before `ATTACH` has found it out.
    pub fn version(&self) -> u32 {
        self.agreed.get().map_or(0, |agreed| agreed.version)
    }

    fn overrides(&self) -> &[Setting<'static>] {
        self.agreed.get().map_or(&[], |agreed| &agreed.overrides)
    }

    fn lost(&self, cause: &io::Error) -> Failure {
        error!(Remote, "no answer from {}: {cause}", self.address.origin).into()
    }

    /// Sends a query with exactly the given settings. Returns the reply's body, unless its head says that the query
    /// failed.
    fn post(
        &self,
        Request { sql, id, limit, .. }: Request,
        settings: &[Setting],
    ) -> Result<impl Read + use<>, Failure> {
        let Address { origin, database } = &self.address;
        let parameters = form_urlencoded::Serializer::new(String::new())
            .append_pair("database", database)
            .append_pair("query_id", id)
            .append_pair("wait_end_of_query", "1")
            .extend_pairs(settings)
            .finish();
        let url = format!("{origin}/?{parameters}");
        let sent = self.client.post(&url, &format!("{sql} FORMAT TabSeparated"), limit);
        let (Head { status, exception_code }, body) = sent.map_err(|cause| self.lost(&cause))?;
        if status == 200 && exception_code.is_none() {
            return Ok(body);
        }
        let stranger = || {
            error!(
                Remote,
                "{origin} answered with HTTP status {status}, and not as ClickHouse's HTTP interface does; \
                 check the URL's host and port, and any proxy in between"
            )
        };
        Err(Failure::of_reply(origin, exception_code, body).unwrap_or_else(|| stranger().into()))
    }

    /// As [`Self::post`], with the query's own settings, and with the optional ones if the user may change them.
    fn open(&self, request: Request) -> Result<impl Read + use<>, Failure> {
        if self.takes_optional_settings.load(Relaxed) {
            // The server would ignore a fraction of a second, so the limit is rounded up.
            let seconds = request.limit.map(|limit| (limit.as_secs() + 1).to_string());
            let settings = [request.settings, &optional_settings(seconds.as_deref())].concat();
            match self.post(request, &settings) {
                Err(failure) if failure.is_locked_setting() => {}
                opened => return opened,
            }
        }
        let body = self.post(request, request.settings)?;
        self.takes_optional_settings.store(false, Relaxed);
        Ok(body)
    }

    /// Sends a query, and passes each row of the reply to `take` until that returns false.
    fn read(
        &self,
        request: Request,
        mut take: impl FnMut(&Row) -> Result<bool>,
    ) -> Result<(), Failure> {
        let mut body = BufReader::new(self.open(request)?);
        let mut line = Vec::new();
        let cause = loop {
            match read_row(&mut body, &mut line) {
                Ok(Some(row)) if take(&row)? => {}
                Ok(_) => return Ok(()),
                Err(cause) => break cause,
            }
        };
        let exception = Failure::of_reply(&self.address.origin, None, line.chain(body));
        Err(exception.unwrap_or_else(|| self.lost(&cause)))
    }

    fn texts_with<const N: usize>(
        &self,
        columns: [&str; N],
        from: &str,
        settings: &[Setting],
    ) -> Result<Vec<[String; N]>, Failure> {
        let sql = format!("SELECT {}, materialize({ROW_END}) FROM {from}", columns.join(", "));
        let id = new_query_id();
        let mut rows = Vec::new();
        self.read(Request { sql: &sql, id: &id, limit: Some(SHORT_REQUEST), settings }, |row| {
            let row: Vec<String> =
                row.iter().map(|field| String::from_utf8_lossy(field).into()).collect();
            rows.push(row.try_into().map_err(|_| self.bad_reply())?);
            Ok(true)
        })?;
        Ok(rows)
    }

    /// Runs `SELECT columns FROM from`, and returns the whole of a short reply as text. This blocks, so it must not be
    /// called on one of the scheduler's threads.
    pub fn texts<const N: usize>(
        &self,
        columns: [&str; N],
        from: &str,
    ) -> Result<Vec<[String; N]>, Failure> {
        self.texts_with(columns, from, self.overrides())
    }

    /// Like [`Self::texts`], but for the `system` tables. If the user's read limits refuse the query, it is retried
    /// without them.
    pub fn catalog<const N: usize>(
        &self,
        columns: [&str; N],
        from: &str,
    ) -> Result<Vec<[String; N]>, Failure> {
        self.catalog_with(columns, from, self.overrides())
    }

    /// Like [`Self::catalog`], but with explicit overrides, for use while `ATTACH` is still working them out.
    pub fn catalog_with<const N: usize>(
        &self,
        columns: [&str; N],
        from: &str,
        overrides: &[Setting],
    ) -> Result<Vec<[String; N]>, Failure> {
        let ask = |settings: &[&[Setting]]| self.texts_with(columns, from, &settings.concat());
        // The limits are lifted only when they are in the way, as the user may not be allowed to lift them.
        let refusal = match ask(&[overrides]) {
            Err(failure) if failure.is_over_a_limit() => failure,
            answer => return answer,
        };
        let lifted = match ask(&[overrides, NO_LIMITS, NO_LEAF_LIMITS]) {
            Err(failure) if failure.is_unknown_setting() => ask(&[overrides, NO_LIMITS]),
            answer => answer,
        };
        lifted.map_err(|failure| if failure.is_locked_setting() { refusal } else { failure })
    }

    /// Starts a query on a new thread. That thread calls `add` to put each row into the current part of the reply, and
    /// sends the part to the statement when `add` returns true.
    pub fn start<T: Default + Send + 'static>(
        self: &Arc<Self>,
        sql: String,
        context: &Context,
        add: impl Fn(&Row, &mut T) -> Result<bool> + Send + 'static,
    ) -> Result<Reply<T>> {
        let query_id = new_query_id();
        let limit = context.task.time_left().map(|left| left + GRACE);
        let (sender, parts) = channel(BUFFERED_PARTS, context);
        let server = Arc::clone(self);
        let id = query_id.clone();
        spawn(context, move || {
            let mut part = T::default();
            let request = Request { sql: &sql, id: &id, limit, settings: server.overrides() };
            let read = server.read(request, |row| {
                Ok(!add(row, &mut part)? || sender.send(Ok(Some(std::mem::take(&mut part)))))
            });
            if sender.send(read.map(|()| Some(part)).map_err(Failure::into_error)) {
                sender.send(Ok(None));
            }
        })?;
        let _due =
            context.task.time_left().map(|left| self.due_in(left.saturating_sub(EARLY_STOP)));
        Ok(Reply { server: Arc::clone(self), query_id, parts, has_ended: false, _due })
    }

    /// Records that a `KILL QUERY` will be owed after `time`, for as long as the result is kept.
    fn due_in(&self, time: Duration) -> Arc<Instant> {
        let due = Arc::new(Instant::now() + time);
        let mut all = self.due.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&due));
        due
    }

    /// Whether this process is a forked child of the one that ran `ATTACH`.
    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    /// Waits, for at most [`LAST_KILLS`], until every `KILL QUERY` that is owed has been sent.
    ///
    /// A statement that passes its deadline returns before its task is dropped, and it is the drop that sends the kill.
    /// A program that exited at once would leave the query running on the server.
    pub fn await_kills(&self) {
        let start = Instant::now();
        let is_owed =
            || self.due.lock().iter().filter_map(Weak::upgrade).any(|due| *due <= Instant::now());
        while !self.is_inherited() && is_owed() && start.elapsed() < LAST_KILLS {
            std::thread::sleep(KILL_POLL);
        }
    }
}

/// The settings that help a query, but that its answer does not depend on.
fn optional_settings(seconds: Option<&str>) -> Vec<Setting<'_>> {
    // Progress reports are turned off, because a long query would send more headers than the client accepts.
    let mut settings = vec![
        ("send_progress_in_http_headers", "0"),
        ("timeout_before_checking_execution_speed", "0"),
    ];
    // The time limits are a fallback for a query that `KILL QUERY` does not end, such as one that waits for a frozen
    // shard.
    if let Some(seconds) = seconds {
        settings.extend([("max_execution_time", seconds), ("receive_timeout", seconds)]);
    }
    settings
}

fn new_query_id() -> String {
    // The thread's own generator is copied by `fork`, so two processes would draw the same ids, and one would
    // kill the other's query.
    let draw = || fresh_seed().unwrap_or_else(|_| rand::random());
    format!("ballpark-{:016x}{:016x}", draw(), draw())
}

impl<T> Reply<T> {
    /// Waits for the next part of the reply. Returns `None` after the last part.
    pub async fn next(&mut self) -> Result<Option<T>> {
        let part = self.parts.receive().await?;
        self.has_ended = !matches!(part, Ok(Some(_)));
        part
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        if !self.has_ended && !self.server.is_inherited() {
            let server = Arc::clone(&self.server);
            let on_its_way = self.server.due_in(Duration::ZERO);
            let kill = format!("KILL QUERY WHERE query_id = '{}' ASYNC", self.query_id);
            let _ = spawn(self.parts.context(), move || {
                let id = new_query_id();
                let limit = Some(SHORT_REQUEST);
                let request = Request { sql: &kill, id: &id, limit, settings: server.overrides() };
                let _ = server.open(request).map(|mut body| io::copy(&mut body, &mut io::sink()));
                drop(on_its_way);
            });
        }
    }
}
