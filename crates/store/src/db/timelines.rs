//! Tells which of the listed Postgres hosts a failover has left behind.
//!
//! A promotion starts a new timeline. An old primary that comes back is still on the one before,
//! and lacks every revocation made since. A database that was restored from a dump into a new
//! cluster has another system identifier, and is compared with nothing.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ReplicationRole {
    Primary,
    Replica,
}

/// Where a host is in its cluster's history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timeline {
    pub system_identifier: i64,
    /// A replica's may be too low, from when it follows a new primary until its next restartpoint.
    pub id: i64,
}

/// What a host said of itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HostState {
    pub role: ReplicationRole,
    /// `None` if it refuses to say, as a managed Postgres may, or was not asked.
    pub timeline: Option<Timeline>,
}

/// How a host's timeline compares with the others'.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TimelineOrder {
    /// No host is known to have a later one.
    Latest,
    /// It is a primary, and the host with this index has a later one.
    SupersededBy(usize),
    /// It is a replica that follows an old primary, or has only just left one.
    MayBeSuperseded,
}

/// What each listed host last said. A host that is down keeps its entry, so that losing the new
/// primary sends nobody back to the old. A host that is restored replaces its own.
pub(crate) struct Timelines(pub Vec<Option<HostState>>);

impl Timelines {
    pub fn order_of(&self, host: usize) -> TimelineOrder {
        let Some(HostState {
            role,
            timeline: Some(own),
        }) = self.0[host]
        else {
            return TimelineOrder::Latest;
        };
        let is_later =
            |other: Timeline| other.system_identifier == own.system_identifier && other.id > own.id;
        let mut timelines = self.0.iter().map(|state| state.as_ref()?.timeline);
        match (
            timelines.position(|other| other.is_some_and(is_later)),
            role,
        ) {
            (None, _) => TimelineOrder::Latest,
            (Some(later), ReplicationRole::Primary) => TimelineOrder::SupersededBy(later),
            (Some(_), ReplicationRole::Replica) => TimelineOrder::MayBeSuperseded,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ReplicationRole::{Primary, Replica};
    use super::TimelineOrder::{Latest, MayBeSuperseded, SupersededBy};
    use super::*;

    fn host(role: ReplicationRole, system_identifier: i64, id: i64) -> Option<HostState> {
        let timeline = Some(Timeline {
            system_identifier,
            id,
        });
        Some(HostState { role, timeline })
    }

    #[test]
    fn only_a_later_timeline_of_the_same_cluster_supersedes_a_host() {
        let primary = host(Primary, 7, 2);
        let replica = host(Replica, 7, 2);
        let managed = Some(HostState {
            role: Primary,
            timeline: None,
        });
        for (case, own, other, expected) in [
            ("with its replica", primary, replica, Latest),
            ("revived", primary, host(Primary, 7, 3), SupersededBy(1)),
            ("new replica", primary, host(Replica, 7, 3), SupersededBy(1)),
            ("promoted", primary, host(Primary, 7, 1), Latest),
            ("left behind", replica, host(Primary, 7, 3), MayBeSuperseded),
            ("from a dump", primary, host(Primary, 8, 3), Latest),
            ("the other was never seen", primary, None, Latest),
            ("the other does not say", primary, managed, Latest),
            ("it does not say", managed, primary, Latest),
        ] {
            assert_eq!(Timelines(vec![own, other]).order_of(0), expected, "{case}");
        }
    }
}
