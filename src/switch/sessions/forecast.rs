//! What a new table would do to the live sessions. It asks the questions that `review` asks once the
//! table is in force, and acts on none of the answers.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::info::ConnectionInfo;
use super::registry::Sessions;
use super::review::{Update, decide};
use crate::pdu::IscsiName;
use crate::relay::control::Policy;
use crate::relay::key_policy::Guard;
use crate::rules::active::ActiveRule;
use crate::switch::admission::{Destination, admit};
use crate::switch::live_table::InForce;
use crate::table::consequences::in_a_sentence;
use crate::table::{Action, Credentials, Lun, Route, Snapshot};

/// What happens to a connection, the worst first. Each text is the rest of a sentence.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    Ends(String),
    LosesConnection(String),
    LosesDisk(u16),
    LosesWrites(u16),
    SeesOtherSerial(u16),
    IsAskedToLeave(String),
    MeetsRule(String),
    AtNextLogin(String),
}

/// The sessions that a change touches.
#[derive(Default)]
pub struct Forecast {
    /// The numbers of those that end.
    pub ending: Vec<u64>,
    pub warnings: Vec<String>,
}

/// The LUNs of a local target that differ in the new table, each with what takes its place.
type Altered<'a> = HashMap<&'a IscsiName, Vec<(&'a Lun, Option<&'a Lun>)>>;

struct Comparison<'a> {
    old: &'a InForce,
    new: &'a InForce,
    altered: Altered<'a>,
}

impl Sessions {
    /// It takes a while with many connections, so call it on a thread that may block.
    pub fn forecast(&self, old: &InForce, new: &InForce) -> Forecast {
        let comparison = Comparison { old, new, altered: altered_luns(&old.table, &new.table) };
        let mut sessions = BTreeMap::<u64, (String, Vec<Vec<Effect>>)>::new();
        let ids: Vec<_> = self.0.lock().connections.keys().copied().collect();
        for id in ids {
            let seen = self.0.lock().connections.get(&id).and_then(|connection| {
                Some((connection.live()?.clone(), connection.control.doubt.get().cloned()))
            });
            let Some((info, doubt)) = seen.filter(|(info, _)| info.proof.is_some()) else {
                continue;
            };
            let Some(target) = &info.identity.target else { continue };
            let who = format!("{} to {target}", info.identity.initiator);
            let effects = comparison.effects(&info, target, doubt.as_deref());
            sessions.entry(info.labels.session).or_insert((who, Vec::new())).1.push(effects);
        }
        summarise(sessions)
    }
}

fn altered_luns<'a>(old: &'a Snapshot, new: &'a Snapshot) -> Altered<'a> {
    let mut altered = Altered::new();
    for target in old.targets() {
        let Some(successor) = new.local_target(&target.name).filter(|new| new.luns != target.luns)
        else {
            continue;
        };
        let pairs = (target.luns.iter())
            .map(|lun| (lun, successor.luns.iter().find(|other| other.id == lun.id)));
        altered.insert(&target.name, pairs.filter(|(was, is)| Some(*was) != *is).collect());
    }
    altered
}

impl Comparison<'_> {
    fn effects(
        &self,
        info: &ConnectionInfo,
        target: &IscsiName,
        doubt: Option<&str>,
    ) -> Vec<Effect> {
        let update = match decide(info, self.new) {
            Ok(Some(update)) => update,
            Ok(None) => return Vec::new(),
            Err(denial) => {
                let is_admitted_anew = admit(&self.new.table, target, &info.as_new_login()).is_ok();
                return vec![Effect::Ends(match self.next_login(info, target) {
                    Some(news) if is_admitted_anew => format!("the next login {news}"),
                    _ => denial.to_string(),
                })];
            }
        };
        let policy = update.policy.as_ref();
        if let Some(why) = policy.and_then(|policy| why_rules_end(info, policy, doubt)) {
            return vec![Effect::Ends(why)];
        }
        let rules = policy.iter().flat_map(|policy| policy.matcher.rules());
        let sweeping = rules.filter(|active| self.is_new_and_sweeping(active));
        (sweeping.map(|active| Effect::MeetsRule(active.rule.name.to_string())))
            .chain(self.lost_disks(info, target))
            .chain(newly_drained(info, &update))
            .chain(self.next_login(info, target).map(Effect::AtNextLogin))
            .collect()
    }

    /// A forgotten `match` puts a rule on every host, and some actions take disks or sessions away.
    fn is_new_and_sweeping(&self, active: &Arc<ActiveRule>) -> bool {
        let is_sweeping = match active.rule.action {
            Action::Hide | Action::ReadOnly | Action::Disconnect | Action::Logout => true,
            Action::Allow | Action::Alert => false,
            _ => active.rule.condition.is_none(),
        };
        is_sweeping && !self.old.rules.iter().any(|earlier| Arc::ptr_eq(earlier, active))
    }

    fn lost_disks(&self, info: &ConnectionInfo, target: &IscsiName) -> Vec<Effect> {
        let is_shown = |lun: &&Lun| lun.is_shown_to(&info.identity.initiator, chap_user(info));
        let effect = |(was, is): &(&Lun, Option<&Lun>)| match is.filter(is_shown) {
            _ if !is_shown(was) || info.route.is_some() => None,
            Some(is) if is.naa_bytes() == was.naa_bytes() && is.serial != was.serial => {
                Some(Effect::SeesOtherSerial(was.id))
            }
            Some(is) if is.naa_bytes() == was.naa_bytes() => {
                (is.is_read_only() && !was.is_read_only()).then_some(Effect::LosesWrites(was.id))
            }
            _ => Some(Effect::LosesDisk(was.id)),
        };
        self.altered.get(target).into_iter().flatten().filter_map(effect).collect()
    }

    /// How its next login would fare, if that has changed. Hosts log in again at any time, so such a
    /// change shows long after it was made.
    fn next_login(&self, info: &ConnectionInfo, target: &IscsiName) -> Option<String> {
        let applicant = info.as_new_login();
        let [was, is] = [self.old, self.new].map(|of| admit(&of.table, target, &applicant));
        let leads_there = |route: &Route| info.path.as_ref().is_some_and(|path| path.is_of(route));
        let news = |admitted: &Result<Destination, _>| match admitted {
            Err(denial) => Some(format!("will be refused, since {denial}")),
            Ok(Destination::Local(_)) if info.route.is_some() => {
                Some("will reach the local target of that name".to_owned())
            }
            Ok(Destination::Routed(route)) if !leads_there(route) => {
                let renamed = route.upstream_target.as_ref().map(|name| format!(", to {name}"));
                let via = in_a_sentence(&route.via);
                Some(format!(
                    "will go by route {} to {via}{}",
                    route.name,
                    renamed.unwrap_or_default()
                ))
            }
            Ok(Destination::Routed(route)) if !route.serves(chap_user(info)) => {
                Some(format!("needs a CHAP account of route {}", route.name))
            }
            Ok(_) => None,
        };
        let account = |destination: &Destination| -> Option<Credentials> {
            let accounts = match destination {
                Destination::Local(target) => &target.chap,
                Destination::Routed(route) => &route.chap,
            };
            accounts.iter().find(|account| Some(account.user.as_str()) == chap_user(info)).cloned()
        };
        news(&is).filter(|now| news(&was).as_ref() != Some(now)).or_else(|| {
            let (was, is) = (account(&was.ok()?)?, account(&is.ok()?)?);
            (was != is).then(|| format!("needs the new secret of {}", is.user))
        })
    }
}

fn chap_user(info: &ConnectionInfo) -> Option<&str> {
    info.proof.as_ref()?.chap_user.as_deref()
}

fn why_rules_end(info: &ConnectionInfo, policy: &Policy, doubt: Option<&str>) -> Option<String> {
    match &policy.matcher.denied_by {
        Some(active) => Some(format!("rule {} denies it", active.rule.name)),
        None => Guard::of(&policy.matcher).objection(&info.negotiated.as_ref()?.parameters, doubt),
    }
}

fn newly_drained(info: &ConnectionInfo, update: &Update) -> Option<Effect> {
    let (hop, earlier) = (&update.path.as_ref()?.hop, info.route.as_ref()?);
    (update.route.as_ref()?.is_drained(hop) && !earlier.is_drained(hop))
        .then(|| Effect::IsAskedToLeave(hop.to_string()))
}

fn count(sessions: usize) -> String {
    if sessions == 1 { "1 session".to_owned() } else { format!("{sessions} sessions") }
}

/// Takes each session's number, its two ends, and the effects on each of its connections.
fn summarise(sessions: BTreeMap<u64, (String, Vec<Vec<Effect>>)>) -> Forecast {
    let mut forecast = Forecast::default();
    let mut by_effect = BTreeMap::<Effect, Vec<String>>::new();
    for (id, (who, connections)) in sessions {
        let ends = |effects: &Vec<Effect>| matches!(effects[..], [Effect::Ends(_)]);
        let is_ending = connections.iter().all(ends);
        let of_session = |effect| match effect {
            Effect::Ends(why) if !is_ending => Effect::LosesConnection(why),
            other => other,
        };
        let effects: BTreeSet<_> = connections.into_iter().flatten().map(of_session).collect();
        let is_leaving = effects.iter().any(|effect| matches!(effect, Effect::IsAskedToLeave(_)));
        forecast.ending.extend((is_ending || is_leaving).then_some(id));
        for effect in effects.into_iter().take(if is_ending { 1 } else { usize::MAX }) {
            by_effect.entry(effect).or_default().push(who.clone());
        }
    }
    if by_effect.keys().filter(|effect| matches!(effect, Effect::Ends(_))).count() > 1 {
        forecast.warnings.push(format!("this ends {} in all", count(forecast.ending.len())));
    }
    for (effect, all) in by_effect {
        let distinct: BTreeSet<_> = all.iter().collect();
        let sessions = format!("{} ({})", count(all.len()), in_a_sentence(distinct));
        forecast.warnings.push(match effect {
            Effect::Ends(why) => format!("this ends {sessions}: {why}"),
            Effect::LosesConnection(why) => format!("this ends a connection of {sessions}: {why}"),
            Effect::LosesDisk(id) => format!("this takes LUN {id} away from {sessions}"),
            Effect::LosesWrites(id) => format!("this makes LUN {id} read-only under {sessions}"),
            Effect::SeesOtherSerial(id) => format!(
                "this changes the serial number of LUN {id} under {sessions}; hosts may take it for \
                 another disk"
            ),
            Effect::IsAskedToLeave(hop) => {
                format!("this ends {sessions} by asking for a new login: {hop} is drained")
            }
            Effect::MeetsRule(name) => format!("rule {name} applies at once to {sessions}"),
            Effect::AtNextLogin(news) => format!("the next login of {sessions} {news}"),
        });
    }
    forecast
}
