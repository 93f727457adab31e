//! HTTP to the console of a switch that dials this one.

use std::time::{Duration, Instant};

use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use reqwest::Body;

use crate::net::Fingerprint;
use crate::net::standby::Purpose;
use crate::switch::Switch;

/// Less than the other console waits for a request, and than a NAT remembers.
const KEEP_FOR: Duration = Duration::from_secs(5);
const MAX_KEPT: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum DialledError {
    #[error("it has not dialled in")]
    Absent,
    #[error(transparent)]
    Request(#[from] reqwest::Error),
    #[error(transparent)]
    Http(#[from] hyper::Error),
}

/// The connections that have been used lately, so that not every request costs a handshake.
#[derive(Default)]
pub struct Connections(Mutex<Vec<(Fingerprint, Instant, SendRequest<Body>)>>);

impl Connections {
    fn idle(&self, keys: &[Fingerprint]) -> Option<(Fingerprint, SendRequest<Body>)> {
        let mut kept = self.0.lock();
        kept.retain(|(_, used, sender)| used.elapsed() < KEEP_FOR && !sender.is_closed());
        let index =
            kept.iter().position(|(key, _, sender)| keys.contains(key) && sender.is_ready())?;
        let (key, _, sender) = kept.swap_remove(index);
        Some((key, sender))
    }

    pub async fn send(
        &self,
        switch: &Switch,
        keys: &[Fingerprint],
        request: reqwest::Request,
    ) -> Result<reqwest::Response, DialledError> {
        let (key, mut sender) = match self.idle(keys) {
            Some(idle) => idle,
            None => {
                // Of a site with several switches, one that answers is kept to.
                let dialled = &switch.next_hops.dialled;
                let first = keys.chunks(1).find(|key| dialled.count(key) > 0).unwrap_or(keys);
                let secured =
                    dialled.take(first, Purpose::Console).await.ok_or(DialledError::Absent)?;
                let (sender, connection) = http1::handshake(TokioIo::new(secured.tls)).await?;
                tokio::spawn(connection);
                (secured.key, sender)
            }
        };
        let mut request = hyper::Request::<Body>::try_from(request)?;
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Into::into).unwrap_or_default();
        request.headers_mut().insert(HOST, HeaderValue::from_static("localhost"));
        let response = sender.send_request(request).await?;
        let mut kept = self.0.lock();
        if kept.len() < MAX_KEPT {
            kept.push((key, Instant::now(), sender));
        }
        Ok(response.map(Body::wrap).into())
    }
}
