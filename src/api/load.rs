//! The load and the state of each host, target, LUN, next hop, trunk and session.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Api;
use super::error::{ApiError, Query};
use crate::archive::SPAN;
use crate::health::{self, Health};
use crate::load::{Figures, Part, PartKind, Period, Point, Shape, TimeSplit};
use crate::monitor::counts::Counts;
use crate::scsi::Lun;
use crate::switch::{SessionView, Switch};
use crate::table::Invalid;
use crate::trace::Record;

/// Up to this range, the points are the switch's own steps. Past it they are minutes.
const FINE_RANGE: Duration = Duration::from_secs(300);
const MINUTE: Duration = Duration::from_secs(60);
const USUAL_POINTS: u64 = 240;
pub const MOST_FINDINGS: usize = 50;
const ARCHIVE_PATIENCE: Duration = Duration::from_secs(10);

/// A part's state and load.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct PartLoad {
    #[serde(flatten)]
    pub part: Part,
    /// Of the worst problem in it or behind it. For a session, of the worst that it feels.
    pub state: health::State,
    /// That problem's kind.
    pub problem: Option<String>,
    /// Its live sessions, or for a LUN its target's, and those of them that feel any problem.
    pub sessions: usize,
    pub troubled_sessions: usize,
    /// Over the last 3 s, and over the last minute.
    pub now: Figures,
    pub recent: Figures,
    /// Over the last minute.
    pub time: Option<TimeSplit>,
}

/// One part over a range of time.
#[derive(Serialize, ToSchema)]
pub struct PartHistory {
    pub load: PartLoad,
    /// Whether `/load` lists it. If not, its name is wrong or it is no longer used.
    pub is_listed: bool,
    /// The numbers of its live sessions.
    pub sessions: Vec<u64>,
    /// The range, in seconds since 1970.
    pub start: f64,
    pub end: f64,
    /// These three are over the whole range.
    pub figures: Figures,
    pub time: Option<TimeSplit>,
    pub shape: Shape,
    /// Oldest first. There is none for a time when the switch was not running.
    pub points: Vec<Point>,
    /// The latest that are of its sessions or name it, newest first.
    #[schema(value_type = Vec<super::schemas::Record>)]
    pub findings: Vec<Record>,
    /// Why points that are older than five minutes are missing.
    pub archive_error: Option<String>,
}

/// The query string that selects the parts to list.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Which {
    pub kind: Option<PartKind>,
}

/// The query string that selects a part and a range.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Range {
    pub kind: PartKind,
    #[serde(default)]
    pub name: String,
    pub range: Option<String>,
    pub step: Option<String>,
}

/// The live sessions of each part.
fn sessions_by_part(switch: &Switch) -> HashMap<Part, Vec<u64>> {
    let mut sessions = HashMap::<_, Vec<_>>::new();
    for ends in switch.sessions.ends() {
        ends.parts().for_each(|part| sessions.entry(part).or_default().push(ends.session));
    }
    sessions
}

fn load_of(switch: &Switch, health: &Health, part: Part, sessions: &[u64]) -> PartLoad {
    let periods = switch.load.lock().window(&part);
    let now = Period::sum(&periods[periods.len().saturating_sub(1)..]);
    part_load(part, health, sessions, &now, &Period::sum(&periods))
}

pub fn part_load(
    part: Part,
    health: &Health,
    sessions: &[u64],
    now: &(Counts, Duration),
    recent: &(Counts, Duration),
) -> PartLoad {
    let worst = health.worst_of(&part);
    let is_troubled = |id: &&u64| health.worst_of(&Part::session(**id)).is_some();
    PartLoad {
        part,
        state: worst.map(|(state, _)| state).unwrap_or_default(),
        problem: worst.map(|(_, kind)| kind.name().to_owned()),
        sessions: sessions.len(),
        troubled_sessions: sessions.iter().filter(is_troubled).count(),
        now: Figures::of(now),
        recent: Figures::of(recent),
        time: TimeSplit::of(&recent.0),
    }
}

/// Those with a session, a problem or recent traffic, and the table's next hops and disks.
fn parts_in_use(switch: &Switch, sessions: &HashMap<Part, Vec<u64>>) -> BTreeSet<Part> {
    let (health, table) = (switch.health.load(), switch.table.snapshot());
    let mut parts: BTreeSet<_> = sessions.keys().cloned().chain([Part::switch()]).collect();
    let has_ended = |part: &Part| part.kind == PartKind::Session;
    parts.extend(health.troubled_parts().filter(|part| !has_ended(part)).cloned());
    let recorded: Vec<_> = switch.load.lock().parts().filter(|part| !has_ended(part)).collect();
    parts.extend(recorded.iter().filter(|part| part.kind != PartKind::Lun).cloned());
    let hops: BTreeSet<_> =
        table.routes().iter().flat_map(|route| &route.via).map(ToString::to_string).collect();
    parts.extend(hops.iter().map(|hop| Part::new(PartKind::Hop, hop)));
    for target in table.targets() {
        parts.insert(Part::new(PartKind::Target, target.name.as_str()));
        parts.extend(
            target.luns.iter().map(|lun| Part::lun(target.name.as_str(), Lun(lun.id.into()))),
        );
    }
    // An idle LUN of an array is listed for as long as its target is.
    let luns: Vec<_> =
        recorded.into_iter().filter(|it| parts.contains(&it.with_sessions())).collect();
    parts.extend(luns);
    parts
}

fn list_parts(switch: &Switch, kind: Option<PartKind>) -> Vec<PartLoad> {
    let (health, sessions) = (switch.health.load(), sessions_by_part(switch));
    let is_wanted = |part: &Part| kind.map_or(part.kind != PartKind::Session, |it| it == part.kind);
    let load = |part: Part| {
        let sessions = sessions.get(&part.with_sessions()).map_or(&[][..], Vec::as_slice);
        load_of(switch, &health, part, sessions)
    };
    parts_in_use(switch, &sessions).into_iter().filter(is_wanted).map(load).collect()
}

/// Work that grows with the estate leaves the API's thread.
pub async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}

pub async fn list(
    State(Api { switch, .. }): State<Api>,
    Query(Which { kind }): Query<Which>,
) -> Result<Json<Vec<PartLoad>>, ApiError> {
    aside(move || Json(list_parts(&switch, kind))).await
}

/// Since 1970.
pub fn seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn time_in(key: &str, text: Option<String>) -> Result<Option<Duration>, Invalid> {
    let parse = |text: String| {
        let allowed = Duration::from_secs(1)..=SPAN;
        let time = humantime::parse_duration(&text).ok().filter(|time| allowed.contains(time));
        time.ok_or_else(|| Invalid::new(key, "give a time from 1s to 7d, such as 5m or 24h"))
    };
    text.map(parse).transpose()
}

/// A part's steps or minutes since `start`, and why the archive gave none.
async fn periods(
    switch: &Switch,
    part: &Part,
    start: SystemTime,
    is_fine: bool,
) -> (Vec<Period>, Option<String>) {
    let mut steps = switch.load.lock().periods(part, usize::MAX);
    let first_step = steps.first().map_or_else(SystemTime::now, |step| step.end);
    steps.retain(|step| step.end > start);
    if part.kind == PartKind::Session || (is_fine && first_step <= start + MINUTE / 4) {
        return (steps, None);
    } else if !switch.archive.is_on() {
        return (steps, (!is_fine).then(|| "--archive-size is 0".to_owned()));
    }
    match tokio::time::timeout(ARCHIVE_PATIENCE, switch.archive.periods(part, start)).await {
        // Soon after a restart, only the archive has the minutes before it.
        Ok(Ok(minutes)) if is_fine => {
            let earlier = minutes.into_iter().filter(|minute| minute.end <= first_step);
            (earlier.chain(steps).collect(), None)
        }
        Ok(Ok(minutes)) => (minutes, switch.archive.trouble.lock().clone()),
        Ok(Err(error)) => {
            (steps, Some(switch.archive.trouble.lock().clone().unwrap_or(error.to_string())))
        }
        Err(_) => (steps, Some("it does not answer".to_owned())),
    }
}

pub async fn history(
    State(Api { switch, .. }): State<Api>,
    Query(Range { kind, name, range, step }): Query<Range>,
) -> Result<Json<PartHistory>, ApiError> {
    if name.is_empty() && kind != PartKind::Switch {
        return Err(Invalid::new("name", "give one, as GET /api/v1/load lists it").into());
    }
    let (part, range) = (Part::new(kind, &name), time_in("range", range)?.unwrap_or(FINE_RANGE));
    let (end, is_fine) = (SystemTime::now(), range <= FINE_RANGE);
    let minutes = range.as_secs().div_ceil(60 * USUAL_POINTS);
    let usual_step = if is_fine { Duration::ZERO } else { Duration::from_secs(60 * minutes) };
    let step = time_in("step", step)?.unwrap_or(usual_step);
    let start = end.checked_sub(range).unwrap_or(UNIX_EPOCH);
    let (periods, archive_error) = periods(&switch, &part, start, is_fine).await;
    aside(move || {
        let mut sessions = sessions_by_part(&switch);
        let is_listed = parts_in_use(&switch, &sessions).contains(&part);
        let sessions = sessions.remove(&part.with_sessions()).unwrap_or_default();
        let findings = switch.tracer.recent_findings().into_iter();
        let whole = Period::sum(&periods);
        Json(PartHistory {
            findings: findings.filter(|it| part.is_concerned_by(it)).take(MOST_FINDINGS).collect(),
            load: load_of(&switch, &switch.health.load(), part, &sessions),
            is_listed,
            sessions,
            start: seconds(start),
            end: seconds(end),
            figures: Figures::of(&whole),
            time: TimeSplit::of(&whole.0),
            shape: Shape::of(&whole.0),
            points: Point::series(&periods, step),
            archive_error,
        })
    })
    .await
}

/// Gives a live session its state.
pub fn add_health(health: &Health, session: &mut SessionView) {
    let state = health.worst_of(&Part::session(session.id)).map(|(state, _)| state);
    session.health = session.ended.is_none().then_some(state.unwrap_or_default());
}

/// A live session with its state, and with where its time goes.
pub fn with_load(switch: &Switch, mut session: SessionView) -> SessionView {
    add_health(&switch.health.load(), &mut session);
    let periods = switch.load.lock().window(&Part::session(session.id));
    session.time = TimeSplit::of(&Period::sum(&periods).0).filter(|_| session.ended.is_none());
    session
}
