//! A blocking HTTP and HTTPS client, built on `ureq`.
//!
//! It follows no redirect and uses no proxy, so a password is sent only to the host that the user named.

use crate::Login;
use crate::limits::SHORT_REQUEST;
use crate::request::Head;
use crate::tls::{TlsConnector, crypto_provider};
use ballparkdb_catalog::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use std::io::{self, Read};
use std::time::Duration;
use ureq::tls::TlsConfig;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};

/// How long an idle connection is kept for reuse. Older servers close theirs after 3 seconds.
const IDLE_CONNECTION: Duration = Duration::from_secs(2);

pub struct Client {
    agent: ureq::Agent,
    authorization: String,
}

impl Client {
    pub fn new(login: &Login) -> Result<Self> {
        let provider = crypto_provider();
        let config = ureq::Agent::config_builder()
            .tls_config(TlsConfig::builder().unversioned_rustls_crypto_provider(provider).build())
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .max_idle_age(IDLE_CONNECTION)
            .timeout_connect(Some(SHORT_REQUEST))
            .user_agent(concat!("ballpark/", env!("CARGO_PKG_VERSION")))
            .build();
        let agent = match &login.authorities {
            Some(pem) => {
                let connector =
                    ().chain(TcpConnector::default()).chain(TlsConnector::trusting(pem)?);
                ureq::Agent::with_parts(config, connector, DefaultResolver::default())
            }
            None => config.into(),
        };
        let user = login.user.as_deref();
        let password = login.password.as_deref();
        let pair = format!("{}:{}", user.unwrap_or("default"), password.unwrap_or_default());
        Ok(Self { agent, authorization: format!("Basic {}", BASE64_STANDARD.encode(pair)) })
    }

    /// Sends a POST request, and returns the reply's head and a reader that streams its body. `limit` bounds the time
    /// for the whole exchange.
    pub fn post(
        &self,
        url: &str,
        body: &str,
        limit: Option<Duration>,
    ) -> io::Result<(Head, impl Read + use<>)> {
        let request = self.agent.post(url).config().timeout_global(limit).build();
        let reply = request
            .header("Authorization", &self.authorization)
            .send(body)
            .map_err(ureq::Error::into_io)?;
        let exception = reply.headers().get("X-ClickHouse-Exception-Code");
        // A code that cannot be read still means that the query failed.
        let exception_code = exception
            .map(|code| code.to_str().ok().and_then(|code| code.parse().ok()).unwrap_or(0));
        let head = Head { status: reply.status().as_u16(), exception_code };
        Ok((head, reply.into_body().into_reader()))
    }
}
