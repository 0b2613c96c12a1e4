//! Asking a server. A frozen node blocks a request for minutes, so a statement never waits on the socket: a
//! thread does, while the statement keeps its deadline.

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

/// Lifts the limits on what a query reads, for a question to the `system` tables. Those count all their rows as
/// read, so a limit that is meant for data can refuse them.
const NO_LIMITS: &[Setting] = &[
    ("max_rows_to_read", "0"),
    ("max_bytes_to_read", "0"),
    ("max_columns_to_read", "0"),
    ("max_result_rows", "0"),
    ("max_result_bytes", "0"),
];
const NO_LEAF_LIMITS: &[Setting] =
    &[("max_rows_to_read_leaf", "0"), ("max_bytes_to_read_leaf", "0")];

pub struct Server {
    pub address: Address,
    /// Set once, by `ATTACH`.
    pub agreed: OnceLock<Agreed>,
    client: Client,
    /// Whether the user may change the settings that are only a help, until the server says otherwise.
    takes_optional_settings: AtomicBool,
    /// The process that attached it. A forked child has a copy, but none of its queries.
    process: u32,
    /// For each query that has not ended or been killed, and has a time to: that time.
    due: Mutex<Vec<Weak<Instant>>>,
}

/// What a reply says before its body.
pub struct Head {
    pub status: u16,
    /// A server that fails after it has sent its status of 200 may still add this header.
    pub exception_code: Option<u32>,
}

/// A reply that is still arriving. Dropping it before its end kills the query.
pub struct Reply<T> {
    server: Arc<Server>,
    query_id: String,
    parts: Receiver<Option<T>>,
    has_ended: bool,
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

    /// The first number of its version.
    pub fn version(&self) -> u32 {
        self.agreed.get().map_or(0, |agreed| agreed.version)
    }

    fn overrides(&self) -> &[Setting<'static>] {
        self.agreed.get().map_or(&[], |agreed| &agreed.overrides)
    }

    fn lost(&self, cause: &io::Error) -> Failure {
        error!(Remote, "no answer from {}: {cause}", self.address.origin).into()
    }

    /// Sends a query with just these settings. Returns the body, unless the head says that the query failed.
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
                "{origin} answered with HTTP status {status}, and not as ClickHouse's HTTP interface does"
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

    /// Gives each row of the reply to `take`, until that returns false.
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

    /// A short reply, for a thread that may block. `from` is the rest of the query after its `FROM`.
    pub fn texts<const N: usize>(
        &self,
        columns: [&str; N],
        from: &str,
    ) -> Result<Vec<[String; N]>, Failure> {
        self.texts_with(columns, from, self.overrides())
    }

    /// As [`Self::texts`], for the `system` tables.
    pub fn catalog<const N: usize>(
        &self,
        columns: [&str; N],
        from: &str,
    ) -> Result<Vec<[String; N]>, Failure> {
        self.catalog_with(columns, from, self.overrides())
    }

    /// As [`Self::catalog`], before the overrides have been agreed.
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

    /// Starts a query. `add` puts each row in a part, and says whether that is now full.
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

    fn due_in(&self, time: Duration) -> Arc<Instant> {
        let due = Arc::new(Instant::now() + time);
        let mut all = self.due.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&due));
        due
    }

    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    /// A late statement returns before its task is freed, which sends the kill. A program that ends at once
    /// must wait for that, or it leaves the query running.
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
    // A long query's reports of its progress would be more headers than a reply may have.
    let mut settings = vec![
        ("send_progress_in_http_headers", "0"),
        ("timeout_before_checking_execution_speed", "0"),
    ];
    // The time limits only end a query that its kill did not, such as one that waits for a frozen shard.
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
