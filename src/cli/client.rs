//! Finds a running switch and calls its API.

use std::path::PathBuf;
use std::time::Duration;

use reqwest::header::{ETAG, HeaderValue};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use serde::de::DeserializeOwned;

use serde::Serialize;
use serde_json::Value;

use super::{Failure, Outcome, output};
use crate::api::ErrorBody;
use crate::api::client::{self, cause};
use crate::data_dir::{DataDir, DataDirError};
use crate::net::{Fingerprint, ISCSI_PORT, tls};
use crate::table::{Invalid, Table};

const CONNECT_TIME: Duration = Duration::from_secs(5);
const ANSWER_TIME: Duration = Duration::from_secs(60);

/// The global options that say which switch a command talks to.
#[derive(clap::Args)]
#[command(next_help_heading = "Which switch")]
pub struct Place {
    /// The switch's data directory [default: /var/lib/iscsi-switch for root, else ~/.local/share/iscsi-switch]
    #[arg(long, global = true, value_name = "DIR", env = "ISCSI_SWITCH_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// The console's address or link, for a switch elsewhere
    #[arg(long, global = true, env = "ISCSI_SWITCH_URL", hide_env_values = true)]
    url: Option<String>,
    /// The API token; other users can read a command line, so prefer the variable
    #[arg(long, global = true, env = "ISCSI_SWITCH_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The authority of an https:// --url, as a PEM file [default: the system's]
    #[arg(long, global = true, value_name = "FILE", env = "ISCSI_SWITCH_CONSOLE_CA")]
    console_ca: Option<PathBuf>,
    /// Act on this peer of the switch
    #[arg(long, global = true, value_name = "NAME")]
    peer: Option<String>,
}

/// A group of commands that change the table, with the option that they share.
#[derive(clap::Args)]
pub struct Changing<T: clap::Subcommand> {
    /// Without one, it lists.
    #[command(subcommand)]
    command: Option<T>,
    /// Say what the change would do, and change nothing
    #[arg(long, short = 'n', global = true)]
    dry_run: bool,
}

impl<T: clap::Subcommand> Changing<T> {
    /// The command that was given, or else `list`, and a client for it.
    pub fn open(self, place: &Place, list: T) -> Result<(T, Client), Failure> {
        Ok((self.command.unwrap_or(list), place.client()?.with_dry_run(self.dry_run)))
    }
}

/// Calls the API of one running switch.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: String,
    /// Every request that could change something then asks for a dry run.
    pub dry_run: bool,
}

impl Place {
    pub fn data_dir(&self) -> DataDir {
        DataDir::new(self.data_dir.clone())
    }

    pub fn client(&self) -> Result<Client, Failure> {
        let client = self.nearest()?;
        Ok(self.peer.as_ref().map_or(client.clone(), |peer| client.of_peer(peer)))
    }

    /// The link that signs in to the console. A peer is in the menu of that console.
    pub fn link(&self) -> Result<String, Failure> {
        let Client { base, token, .. } = self.nearest()?;
        Ok(format!("{base}#token={token}"))
    }

    fn local_console(&self) -> Result<(String, Vec<u8>), Failure> {
        self.data_dir().console().map_err(|error| {
            // A user who forgot sudo must not be told to start a second switch.
            let of_system = DataDir::of_system().filter(|_| self.data_dir.is_none());
            match (error, of_system.map(|system| system.console())) {
                (DataDirError::NotRunning(_), Some(Err(closed @ DataDirError::Closed(_)))) => {
                    Failure::failed(closed)
                }
                (error, _) => Failure::failed(error),
            }
        })
    }

    /// The switch that is called, which passes requests for a peer on.
    fn nearest(&self) -> Result<Client, Failure> {
        let (address, certificate) =
            self.url.clone().map_or_else(|| self.local_console(), |url| Ok((url, Vec::new())))?;
        let with_scheme =
            if address.contains("://") { address } else { format!("http://{address}") };
        let mut base = Url::parse(&with_scheme)
            .map_err(|error| Failure::BadInput(format!("--url: {error}")))?;
        let in_link =
            base.fragment().and_then(|fragment| fragment.strip_prefix("token=")).map(str::to_owned);
        base.set_fragment(None);
        let token = match self.token.clone().or(in_link) {
            Some(token) => token.trim().to_owned(),
            // The local token is not sent to another switch unless its directory is named too.
            None if self.url.is_some() && self.data_dir.is_none() => {
                return Err(Failure::BadInput(
                    "--url needs a token: set ISCSI_SWITCH_TOKEN or give --token, or use the link \
                     that `iscsi-switch console` prints there"
                        .into(),
                ));
            }
            None => self.data_dir().token().map_err(Failure::failed)?,
        };
        let tls = match base.scheme() {
            "https" if self.url.is_some() => {
                tls::trusting(self.console_ca.as_deref()).map_err(Failure::bad_input)?
            }
            _ => tls::pinned(vec![Fingerprint::of(&certificate)]).map_err(Failure::failed)?,
        };
        let http = client::new(tls, CONNECT_TIME).map_err(Failure::failed)?;
        Ok(Client { http, base, token, dry_run: false })
    }
}

impl Client {
    pub fn with_dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    pub fn of_peer(&self, name: &str) -> Self {
        Self { base: self.url(&["peers", name]), ..self.clone() }
    }

    fn url(&self, path: &[&str]) -> Url {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(["api", "v1"]).extend(path);
        }
        url
    }

    /// A request for the path under `/api/v1/` that has these segments.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let dry_run = (self.dry_run && method != Method::GET).then_some(("dry_run", true));
        self.http.request(method, self.url(path)).bearer_auth(&self.token).query(dry_run.as_slice())
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, &[path])
    }

    /// The response, once it is known to be a success.
    pub async fn open(&self, request: RequestBuilder) -> Result<Response, Failure> {
        let response = request.send().await.map_err(|error| self.unreachable(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let Ok(ErrorBody { error, key }) = response.json().await else {
            return Err(
                format!("{} answered {status}; is it an iscsi-switch console?", self.base).into()
            );
        };
        if let Some((message, key)) =
            key.as_ref().and_then(|key| Some((error.strip_prefix(key)?.strip_prefix(": ")?, key)))
        {
            return Err(Failure::BadKey(Invalid::new(key, message)));
        }
        Err(match status {
            StatusCode::BAD_REQUEST
            | StatusCode::NOT_FOUND
            | StatusCode::CONFLICT
            | StatusCode::PAYLOAD_TOO_LARGE => Failure::BadInput(error),
            StatusCode::UPGRADE_REQUIRED => {
                Failure::Failed(format!("cannot reach the switch at {}: {error}", self.base))
            }
            // The switch's own words are for somebody who writes HTTP requests.
            StatusCode::UNAUTHORIZED => Failure::Failed(format!(
                "the token is wrong for the switch at {}; set ISCSI_SWITCH_TOKEN to one that \
                 `iscsi-switch token add NAME --role admin` prints there",
                self.base
            )),
            _ => Failure::Failed(error),
        })
    }

    pub async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        let response = self.open(request.timeout(ANSWER_TIME)).await?;
        response.json().await.map_err(|error| {
            format!("cannot read the answer of {}: {}", self.base, cause(&error)).into()
        })
    }

    /// The table, and its revision for `If-Match`.
    pub async fn table(&self) -> Result<(Table, HeaderValue), Failure> {
        let response = self.open(self.get("table").timeout(ANSWER_TIME)).await?;
        let revision = response.headers().get(ETAG).cloned();
        let table = response.json().await.map_err(|error| self.unreachable(&error))?;
        Ok((table, revision.unwrap_or(HeaderValue::from_static("*"))))
    }

    /// Sends a change of the table, and prints what it does.
    pub async fn change(&self, request: RequestBuilder) -> Outcome {
        output::applied(&self.call(request).await?)
    }

    pub async fn add(&self, list: &str, entry: &impl Serialize, before: Option<String>) -> Outcome {
        let request = self.request(Method::POST, &[list]).query(&[("before", before)]);
        self.change(request.json(entry)).await
    }

    pub async fn remove(&self, list: &str, name: &str) -> Outcome {
        self.change(self.request(Method::DELETE, &[list, name])).await
    }

    pub async fn list<const N: usize>(
        &self,
        list: &str,
        json: bool,
        titles: [&str; N],
        row: impl Fn(&Value) -> [String; N],
        when_empty: &str,
    ) -> Outcome {
        let entries: Vec<Value> = self.call(self.get(list)).await?;
        if json {
            output::json(&entries)
        } else {
            output::table(titles, entries.iter().map(row), when_empty)
        }
    }

    pub fn unreachable(&self, error: &reqwest::Error) -> Failure {
        let cause = cause(error);
        let hint = match () {
            _ if cause.contains("certificate") => "does --console-ca fit it?",
            _ if cause.contains("HTTP version") => "does it need https://?",
            _ if cause.contains("corrupt message") => "does it need http://?",
            _ if error.is_timeout() && !error.is_connect() => {
                "if this was a change, it may still take effect, so see `iscsi-switch history`"
            }
            _ if self.base.port() == Some(ISCSI_PORT) => {
                "that is the port for initiators, and the console's is usually 8326"
            }
            _ => "is it running?",
        };
        format!("cannot reach the switch at {}: {cause}; {hint}", self.base).into()
    }
}
