//! Requests to the hub: redirects, the token, and which failures are worth another try.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use ureq::http::{Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body};

const PATIENCE: Duration = Duration::from_secs(120);
const MOST_REDIRECTS: usize = 8;
/// As in huggingface_hub.
const RETRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A failure that may pass, and how long the hub has asked us to wait.
#[derive(Debug)]
pub struct Transient(pub String, pub Option<Duration>);

impl std::fmt::Display for Transient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Transient {}

/// Tries again after a [`Transient`] failure, with a pause that doubles. `attempt` may say that it has made progress,
/// which starts the count again.
pub fn retry<T>(mut attempt: impl FnMut(&mut bool) -> Result<T>) -> Result<T> {
    let mut failures = 0;
    loop {
        let mut has_advanced = false;
        let result = attempt(&mut has_advanced);
        failures *= u32::from(!has_advanced);
        match result.as_ref().err().and_then(|error| error.downcast_ref()) {
            Some(Transient(_, asked)) if failures < RETRIES => {
                std::thread::sleep(asked.unwrap_or(FIRST_PAUSE * (1 << failures)).min(LONGEST_PAUSE))
            }
            _ => return result,
        }
        failures += 1;
    }
}

/// Whether a name is safe both in an address and in a path.
pub fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

pub struct Client {
    pub endpoint: String,
    token: Option<String>,
    agent: Agent,
}

/// The hub's answer for a file, and what it said of that file's version on the way.
pub struct Answer {
    pub response: Response<Body>,
    pub commit: Option<String>,
    pub etag: Option<String>,
}

pub fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

impl Client {
    pub fn new(endpoint: String, token: Option<String>) -> Self {
        let roots = rustls_native_certs::load_native_certs()
            .certs
            .into_iter()
            .map(|root| Certificate::from_der(&root).to_owned());
        #[allow(deprecated, reason = "the other provider takes minutes to build")]
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::Specific(Arc::new(roots.collect())))
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let config =
            Agent::config_builder().tls_config(tls.build()).http_status_as_error(false).max_redirects(0);
        let agent =
            config.timeout_connect(Some(PATIENCE / 4)).timeout_per_read(Some(PATIENCE)).build().new_agent();
        Self { endpoint, token, agent }
    }

    /// Follows redirects, and shows the token to the endpoint's own host alone. `None` if there is no such file.
    /// It asks for the bytes `from` there on, or for the headers alone.
    pub fn ask(&self, name: &str, file: &str, from: Option<u64>) -> Result<Option<Answer>> {
        let origin = |url: &str| {
            url.parse::<Uri>().ok().and_then(|uri| Some(format!("{}://{}", uri.scheme()?, uri.authority()?)))
        };
        let mut url = format!("{}/{name}/resolve/main/{file}", self.endpoint);
        let (mut commit, mut etag) = (None, None);
        for _ in 0..MOST_REDIRECTS {
            let mut request = if from.is_some() { self.agent.get(&url) } else { self.agent.head(&url) };
            if let Some(token) = self.token.as_ref().filter(|_| origin(&url) == origin(&self.endpoint)) {
                request = request.header("Authorization", format!("Bearer {token}"));
            }
            if let Some(from @ 1..) = from {
                request = request.header("Range", format!("bytes={from}-"));
            }
            let response = request.call().map_err(|error| {
                let message = format!("there is no connection ({error}): check the network, HF_ENDPOINT and any proxy");
                let is_refused = matches!(&error, ureq::Error::Io(own) if own.kind() == std::io::ErrorKind::ConnectionRefused);
                let may_pass = matches!(error, ureq::Error::Io(_) | ureq::Error::Timeout(_)) && !is_refused;
                if may_pass { Transient(message, None).into() } else { anyhow!(message) }
            })?;
            let word = |name| {
                header(&response, name)
                    .map(|value| value.trim_start_matches("W/").replace('"', ""))
                    .filter(|value| is_word(value))
            };
            (commit, etag) = (commit.or(word("x-repo-commit")), etag.or(word("x-linked-etag")));
            match (response.status().as_u16(), header(&response, "x-error-code")) {
                (200 | 206, _) => {
                    let etag = etag.or(word("etag"));
                    return Ok(Some(Answer { response, commit, etag }));
                }
                (300..=399, _) => {
                    let target = header(&response, "location").context("a redirect leads nowhere")?;
                    url = if target.starts_with('/') {
                        origin(&url).unwrap_or_default() + target
                    } else {
                        target.into()
                    };
                }
                (403, _) | (401, Some("GatedRepo")) => bail!(
                    "it is gated: accept its terms on its page, and set HF_TOKEN to a token of that account"
                ),
                (401, _) => bail!(
                    "there is no such model, or it is private or gated: check its name, or set HF_TOKEN"
                ),
                (404, _) => return Ok(None),
                (status @ (408 | 429 | 500..=599), _) => {
                    let pause = header(&response, "retry-after").and_then(|seconds| seconds.parse().ok());
                    bail!(Transient(
                        format!("the hub answered {status} for {file}: try again later"),
                        pause.map(Duration::from_secs)
                    ))
                }
                (status, _) => bail!("the hub answered {status} for {file}"),
            }
        }
        bail!("the hub redirects without end")
    }
}
