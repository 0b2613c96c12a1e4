//! The shell on a real pseudo-terminal.

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};
use std::io::{Read, Write};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use tempfile::TempDir;

/// Only a shell that hangs takes this long.
const PATIENCE: Duration = Duration::from_secs(60);
const PROMPT: &str = "ballpark> ";

struct Terminal {
    keys: Box<dyn Write + Send>,
    output: Receiver<Vec<u8>>,
    unread: Vec<u8>,
    shell: Box<dyn Child + Send + Sync>,
    kept: (Box<dyn MasterPty + Send>, TempDir),
}

impl Terminal {
    fn open() -> Self {
        let pair = native_pty_system()
            .openpty(PtySize { rows: 40, cols: 200, ..PtySize::default() })
            .unwrap();
        let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_ballpark"));
        let folder = TempDir::new().unwrap();
        command.env("TERM", "xterm");
        command.env("BALLPARK_HISTORY", folder.path().join("history"));
        let shell = pair.slave.spawn_command(command).unwrap();
        let mut screen = pair.master.try_clone_reader().unwrap();
        let (send, output) = channel();
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while screen
                .read(&mut bytes)
                .is_ok_and(|len| len > 0 && send.send(bytes[..len].to_vec()).is_ok())
            {}
        });
        let keys = pair.master.take_writer().unwrap();
        let mut terminal =
            Self { keys, output, unread: Vec::new(), shell, kept: (pair.master, folder) };
        terminal.until(PROMPT);
        terminal
    }

    fn press(&mut self, keys: &str) {
        self.keys.write_all(keys.as_bytes()).unwrap();
    }

    /// What is shown up to the next time that this text is.
    fn until(&mut self, text: &str) -> String {
        loop {
            if let Some(at) =
                self.unread.windows(text.len()).position(|window| window == text.as_bytes())
            {
                return String::from_utf8_lossy(
                    &self.unread.drain(..at + text.len()).collect::<Vec<_>>(),
                )
                .into();
            }
            match self.output.recv_timeout(PATIENCE) {
                Ok(more) => self.unread.extend(more),
                Err(_) => {
                    panic!("{text:?} never came after {}", String::from_utf8_lossy(&self.unread))
                }
            }
        }
    }

    /// Runs a statement, and returns what is shown until it has printed `last`.
    fn run(&mut self, sql: &str, last: &str) -> String {
        self.press(&format!("{sql};\r"));
        let shown = self.until(last);
        self.until(PROMPT);
        shown
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.shell.kill();
    }
}

/// The margin of the last `value ± margin%` in the text.
fn margin(shown: &str) -> f64 {
    shown.rsplit("± ").next().unwrap().split('%').next().unwrap().parse().unwrap()
}

#[test]
fn an_estimate_narrows_live_and_ctrl_c_returns_it() {
    let mut terminal = Terminal::open();
    terminal.run(
        "CREATE TABLE t AS SELECT range % 3 AS k, range % 1000 AS x FROM range(2000000)",
        "rows ·",
    );
    // Its exact answer would take hours.
    terminal.press("ESTIMATE AVG(a.x * b.x) FROM t a JOIN t b USING (k) WITHIN 0;\r");
    let first = margin(&terminal.until("Ctrl-C stops here"));
    let later = (0..99)
        .map(|_| margin(&terminal.until("Ctrl-C stops here")))
        .find(|&later| later < first)
        .unwrap();
    terminal.press("\x03");
    let result = terminal.until("95% confidence · cancelled");
    assert!(margin(&result) <= later && result.contains("00 ± "), "{result}");
    terminal.until(PROMPT);
    assert!(terminal.run("SELECT COUNT(*) FROM t", "1 row").contains("2000000"));
}

#[test]
fn ctrl_c_stops_any_statement_and_what_was_pasted_after_it() {
    let mut terminal = Terminal::open();
    terminal.press("SELECT 6 * 7; CREATE TABLE a AS SELECT SUM(range) FROM range(1000000000000); CREATE TABLE b (x INT);\r");
    terminal.until("1 row");
    terminal.press("\x03");
    terminal.until(PROMPT);
    assert!(terminal.run("SELECT COUNT(*) + 500 FROM (SHOW TABLES)", "1 row").contains(" 500 │"));
    terminal.press("\x04");
    assert!(terminal.shell.wait().unwrap().success());
}

#[test]
fn a_password_is_neither_shown_again_nor_kept() {
    let mut terminal = Terminal::open();
    terminal.press("ATTACH 'http://h' AS big\r");
    terminal.until("...> ");
    terminal.press("(PASSWORD 's3cret' TYPE clickhouse);\r");
    terminal.until("expected ATTACH");
    assert!(!terminal.until(PROMPT).contains("s3cret"));
    terminal.run("SELECT 42", "1 row");
    let history = std::fs::read_to_string(terminal.kept.1.path().join("history")).unwrap();
    assert!(history.contains("SELECT 42") && !history.contains("s3cret"));
}
