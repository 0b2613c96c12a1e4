//! The helpers that make a call from C safe.
//!
//! [`guarded`] runs a function's body, stops any panic from unwinding into C, and turns a failure
//! into a status code. The failure's message is kept in a thread-local, as `errno` is. The other
//! helpers check the caller's pointers, and write to its output parameters.

use ballparkdb::ErrorKind;
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// `BALLPARK_OK`, or one of the kinds of error in the manual. `BALLPARK_MISUSE` means that the call
/// broke this header's rules, for example with a NULL pointer or text that is not UTF-8.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ballpark_status {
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
}
use ballpark_status::*;

pub struct Failure(pub ballpark_status, pub String);
pub type Outcome<T = ()> = Result<T, Failure>;

impl From<ballparkdb::Error> for Failure {
    fn from(error: ballparkdb::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Syntax => BALLPARK_ERROR_SYNTAX,
            ErrorKind::Name => BALLPARK_ERROR_NAME,
            ErrorKind::Type => BALLPARK_ERROR_TYPE,
            ErrorKind::Unsupported => BALLPARK_ERROR_UNSUPPORTED,
            ErrorKind::Value => BALLPARK_ERROR_VALUE,
            ErrorKind::Constraint => BALLPARK_ERROR_CONSTRAINT,
            ErrorKind::File => BALLPARK_ERROR_FILE,
            ErrorKind::Limit => BALLPARK_ERROR_LIMIT,
            ErrorKind::Timeout => BALLPARK_ERROR_TIMEOUT,
            ErrorKind::Cancelled => BALLPARK_ERROR_CANCELLED,
            ErrorKind::Overloaded => BALLPARK_ERROR_OVERLOADED,
            ErrorKind::Remote => BALLPARK_ERROR_REMOTE,
            _ => BALLPARK_ERROR_INTERNAL,
        };
        Self(status, error.to_string())
    }
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// Converts text for display. A zero byte would end the C string early, so it is written as `\0`.
pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// Runs `work`, and returns its status. An error or a panic also sets this thread's error message.
pub fn guarded(work: impl FnOnce() -> Outcome) -> ballpark_status {
    let bug = |_| {
        Err(Failure(
            BALLPARK_ERROR_INTERNAL,
            "a bug in Ballpark stopped this call; please report it".into(),
        ))
    };
    let Err(Failure(status, message)) = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(bug)
    else {
        return BALLPARK_OK;
    };
    // The thread-local has already been destroyed if this thread is exiting.
    let _ = MESSAGE.try_with(|last| last.replace(c_string(&message)));
    status
}

/// Fails with `BALLPARK_MISUSE` if the argument called `name` is NULL.
pub fn present<T>(pointer: Option<T>, name: &str) -> Outcome<T> {
    pointer.ok_or_else(|| Failure(BALLPARK_MISUSE, format!("{name} is NULL")))
}

pub unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Outcome<&'a str> {
    present((!pointer.is_null()).then_some(()), name)?;
    // SAFETY: the pointer is not NULL, and the caller guarantees a zero-terminated string.
    unsafe { CStr::from_ptr(pointer) }
        .to_str()
        .map_err(|_| Failure(BALLPARK_MISUSE, format!("{name} is not UTF-8")))
}

/// Writes the result of `make` to `out`, which need not be initialised. If `make` fails, `out`
/// holds `otherwise`.
pub unsafe fn give<T>(
    out: *mut T,
    otherwise: T,
    make: impl FnOnce() -> Outcome<T>,
) -> ballpark_status {
    guarded(|| {
        let out = present(std::ptr::NonNull::new(out), "the output pointer")?;
        // SAFETY: `out` is not NULL, and the caller guarantees that it has room for a `T`.
        let write = |value| unsafe { out.write(value) };
        write(otherwise);
        make().map(write)
    })
}

/// Boxes the result of `make`, and passes its ownership to the caller through `out`. If `make`
/// fails, `out` holds NULL.
pub unsafe fn create<T>(out: *mut *mut T, make: impl FnOnce() -> Outcome<T>) -> ballpark_status {
    // SAFETY: this function's caller makes the same guarantee about `out` that `give` needs.
    unsafe { give(out, std::ptr::null_mut(), || Ok(Box::into_raw(Box::new(make()?)))) }
}

pub fn free<T>(object: Option<Box<T>>) {
    guarded(|| {
        drop(object);
        Ok(())
    });
}

/// The message of the last call that failed on this thread. The text is valid until another call
/// fails on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_error_message() -> *const c_char {
    MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// The library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
