//! Discovery sessions. The switch always answers SendTargets itself, from what the upstreams list.
//!
//! `sources` says what the table offers the initiator, and `login` who authenticates it. For each
//! SendTargets, `gather` collects the lists through `query` and `places`, and `merge` makes the reply.
//! An intercepted host gets its array's own list instead, from `intercepted`.

mod background;
mod gather;
pub mod intercepted;
pub mod listing;
mod login;
mod merge;
mod places;
mod query;
mod session;
mod sources;

use std::convert::Infallible;
use std::time::{Duration, SystemTime};

use tokio::time::timeout;

use super::login::context::LoginContext;
use crate::pdu::{Direction, Pdu, text};
use crate::relay::close_reason::{CloseReason, initiator_lost};
use crate::trace::Party;
use login::LoggedIn;
use session::{DiscoverySession, Step};

/// How long an initiator that no route admits may keep its empty session.
const STRANGER_TIME: Duration = Duration::from_secs(15);

pub async fn serve(mut login: LoginContext<'_>, request: Pdu) -> Result<Infallible, CloseReason> {
    let state = login::log_in(&mut login, request).await?;
    let agreed = login.leg.monitor.negotiated.parameters;
    login.leg.link.framer.digests = agreed.digests();
    login.leg.link.framer.max_data_len = text::MAX_TEXT;
    let session =
        DiscoverySession::new(&state.last_response, login.identity.cid, agreed.initiator_segment());
    let patience = if state.is_stranger { STRANGER_TIME } else { Duration::MAX };
    let ended = timeout(patience, answer_requests(&mut login, session, state)).await;
    ended.unwrap_or_else(|_| {
        Err(CloseReason::ordinary(Party::Switch, "no route admits this initiator"))
    })
}

async fn answer_requests(
    login: &mut LoginContext<'_>,
    mut session: DiscoverySession,
    mut state: LoggedIn,
) -> Result<Infallible, CloseReason> {
    login.leg.link.flush().await.map_err(initiator_lost)?;
    loop {
        let request = login.leg.link.receive().await;
        // Many initiators end discovery without a logout.
        let request = request.map_err(|error| CloseReason::ordinary(Party::Initiator, error))?;
        login.leg.monitor.see(Direction::ToTarget, &request, SystemTime::now());
        let step = match session.handle(&request)? {
            Step::List(wanted) => session.answer(match &mut state.authenticating {
                Some(array) if array.dialer.route.is_as_asked() => {
                    intercepted::list(login, array, wanted).await?
                }
                _ => gather::list(login, &mut state, wanted).await?,
            }),
            step => step,
        };
        match step {
            Step::Respond(response) => login.leg.respond(response).await?,
            Step::LoggedOut(response) => {
                if let Some(session) = state.authenticating.and_then(|upstream| upstream.session) {
                    query::log_out(session).await;
                }
                login.leg.respond(response).await?;
                return Err(CloseReason::ordinary(Party::Initiator, "logged out"));
            }
            Step::Ignore | Step::List(_) => {}
        }
    }
}
