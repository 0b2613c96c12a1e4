//! Parses the URL of an `ATTACH` statement into a server's address and a login.
//!
//! The URL may hold a password, so no error message here repeats any part of it.

use ballparkdb_catalog::{Error, Result, error};
use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// The options of `ATTACH`. This type does not implement `Debug`, so that the password cannot be logged by accident.
#[derive(Default)]
pub struct Login {
    pub user: Option<String>,
    pub password: Option<String>,
    /// Certificates to trust in place of the public ones, as PEM.
    pub authorities: Option<Vec<u8>>,
}

#[derive(Debug, PartialEq)]
pub struct Address {
    /// The scheme, host and port.
    pub origin: String,
    pub database: String,
}

/// The characters that a database's name may have in the URL, but that [`Uri`] takes only when they are escaped.
const ESCAPED_FOR_PARSING: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'%')
    .remove(b'/')
    .remove(b':')
    .remove(b'[')
    .remove(b']')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'+');

fn bad_url(problem: &str) -> Error {
    error!(Value, "the URL {problem}; write it as 'http://host:8123/database'")
}

fn decoded(text: &str) -> Result<String> {
    percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| bad_url("is not UTF-8"))
}

/// Whether this is a plain name, an IPv4 address or a bracketed IPv6 address, by its characters. [`Uri`] allows more.
fn is_plain_host(host: &str) -> bool {
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._:".contains(c);
    !host.is_empty() && bracketed.unwrap_or(host).chars().all(is_allowed)
}

impl Address {
    /// Parses a URL. A user or password in the URL is moved to `login`, unless `login` already has one.
    pub fn parse(url: &str, login: &mut Login) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let default_port = match &*scheme {
            "http" => 8123,
            "https" => 8443,
            _ => return Err(bad_url("must start with http:// or https://")),
        };
        // The credentials are taken out before `Uri` sees the rest. It has no accessor for them, and it would refuse a
        // password with a bracket or many colons.
        let (credentials, rest) =
            rest.rsplit_once('@').map_or((None, rest), |(own, rest)| (Some(own), rest));
        if rest.contains(['?', '#']) || credentials.is_some_and(|own| own.contains(['/', '?', '#']))
        {
            return Err(bad_url(
                "takes no parameters, and a password with /, ? or # in it needs the PASSWORD option",
            ));
        }
        if let Some(credentials) = credentials {
            let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
            login.user.get_or_insert(decoded(user)?);
            login.password.get_or_insert(decoded(password)?);
        }

        let uri: Uri = format!("{scheme}://{}", utf8_percent_encode(rest, ESCAPED_FOR_PARSING))
            .parse()
            .map_err(|_| bad_url("has no valid host and port"))?;
        let authority = uri.authority().filter(|authority| is_plain_host(authority.host()));
        let authority = authority.ok_or_else(|| bad_url("has no valid host"))?;
        let host = authority.host();
        // `Uri` takes a port that it cannot read for no port at all, so what follows the host is checked here.
        let port = match &authority.as_str()[host.len()..] {
            "" => Some(default_port),
            after_host => authority.port_u16().filter(|_| after_host.starts_with(':')),
        };
        let port = port.ok_or_else(|| bad_url("has a port that is not a number up to 65535"))?;
        let database = match uri.path().strip_prefix('/').unwrap_or("").trim_end_matches('/') {
            "" => "default".into(),
            named => decoded(named)?,
        };
        Ok(Self { origin: format!("{scheme}://{host}:{port}"), database })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_taken_out_of_the_url() {
        let mut login = Login::default();
        let address = Address::parse("HTTPS://ann:p%40ss@w@[::1]/my%20db/", &mut login).unwrap();
        assert_eq!(
            address,
            Address { origin: "https://[::1]:8443".into(), database: "my db".into() }
        );
        assert_eq!((login.user.unwrap(), login.password.unwrap()), ("ann".into(), "p@ss@w".into()));
    }

    #[test]
    fn names_and_passwords_need_no_escapes_but_hosts_and_ports_are_strict() {
        let parse = |url| Address::parse(url, &mut Login::default());
        for (url, origin, database) in [
            ("http://h", "http://h:8123", "default"),
            ("http://My_host.example:080//", "http://My_host.example:80", "default"),
            ("http://u:[é :::::::::%@[::1]:9/a b`é/c+%41%", "http://[::1]:9", "a b`é/c+A%"),
        ] {
            let expected = Address { origin: origin.into(), database: database.into() };
            assert_eq!(parse(url).unwrap(), expected);
        }
        for url in [
            "http://h:",
            "http://h:65536",
            "http://h:1:2",
            "http://:1",
            "http://a b",
            "http://a,b",
            "http://[::1]x:1",
            "http://h/%ff",
            "http://h/db#x",
            "http:///db",
        ] {
            assert!(parse(url).is_err(), "{url}");
        }
    }

    #[test]
    fn a_refusal_repeats_nothing_of_the_url() {
        for url in [
            "u:secret@h",
            "http://u:secret",
            "http://u:secret/x@h",
            "http://h?password=secret",
            "http://u:secret@",
        ] {
            let error = Address::parse(url, &mut Login::default()).unwrap_err();
            assert!(!error.message.contains("secret"), "{error}");
        }
    }
}
