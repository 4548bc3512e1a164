//! Properties of reasons, holds and schedules, over random inputs.

use proptest::prelude::*;
use recant_pki::policy::{OcspPolicy, Schedule};
use recant_pki::{
    Change, Owner, Reason, RefusedChange, Revocation, Status, StatusWithHolds, Timestamp,
};
use recant_testkit::seeded;

use crate::{any_revocation, any_time, time};

#[test]
fn reasons_are_read_by_name_or_number() {
    for text in ["keyCompromise", "KEY_COMPROMISE", "key-compromise", "1"] {
        assert_eq!(text.parse(), Ok(Reason::KeyCompromise));
    }
    let accepted: Vec<_> = (-1..12)
        .filter(|code| code.to_string().parse::<Reason>().is_ok())
        .collect();
    assert_eq!(accepted, [0, 1, 2, 3, 4, 5, 6, 9, 10]);
}

#[test]
fn nothing_undoes_a_permanent_revocation_or_moves_it_later() {
    let change = prop_oneof![
        Just(Change::Release),
        any_revocation().prop_map(Change::Revoke)
    ];
    seeded(
        prop::collection::vec((change, any::<bool>()), 1..12),
        |steps| {
            let mut state = StatusWithHolds::default();
            for (change, by_source) in steps {
                let owner = if by_source {
                    Owner::Source("index".into())
                } else {
                    Owner::Operators
                };
                let Ok(next) = state.after(change, &owner, Timestamp::MAX) else {
                    continue;
                };
                if let Some(old) = state.status.revocation().filter(|old| !old.is_hold()) {
                    let new = next.status.revocation().unwrap();
                    assert!(
                        new.at <= old.at
                            && [old.reason, Reason::KeyCompromise].contains(&new.reason)
                    );
                }
                assert_eq!(
                    next.after(change, &owner, Timestamp::MAX)
                        .unwrap_or(next.clone()),
                    next
                );
                state = next;
            }
        },
    );
}

#[test]
fn a_hold_ends_only_when_all_its_owners_release_it() {
    let now = time("2030-01-01");
    let source = Owner::Source("index".into());
    let hold = Change::Revoke(Revocation::new(now, Reason::CertificateHold));
    let on_hold = StatusWithHolds::default()
        .after(hold, &Owner::Operators, now)
        .unwrap();
    assert_eq!(
        on_hold.after(Change::Release, &source, now),
        Err(RefusedChange::HeldByAnother(Owner::Operators))
    );
    let one_left = on_hold
        .after(hold, &source, now)
        .unwrap()
        .after(Change::Release, &source, now)
        .unwrap();
    assert_eq!(one_left, on_hold);
    assert_eq!(
        on_hold
            .after(Change::Release, &Owner::Operators, now)
            .unwrap()
            .status,
        Status::Good
    );
    assert_eq!(
        StatusWithHolds::default().after(hold, &source, now - 1),
        Err(RefusedChange::InTheFuture(now))
    );
}

#[test]
fn a_window_never_starts_in_the_future_or_outlives_its_signer() {
    let schedule = OcspPolicy::default().schedule;
    seeded(
        (any_time(), -200..200_i64, -10..500_000_i64),
        |(now, floor, life)| {
            let Some(window) = schedule.window(now, Some(now + floor), now + life) else {
                return assert!(life <= 0);
            };
            assert_eq!(window.this_update - now, floor.clamp(-60, 0));
            assert!(now < window.next_update && window.next_update <= now + life);
        },
    );
}

#[test]
fn an_answer_is_always_replaced_before_it_runs_out() {
    assert!(
        Schedule {
            validity: 100,
            refresh: 40,
            backdate: 60
        }
        .check()
        .is_err()
    );
    let now = time("2030-01-01");
    seeded(
        (
            1..200_000_i64,
            prop::option::of(-30_000..30_000_i64),
            0.0..1.0,
        ),
        |(refresh, planned, spread)| {
            let schedule = Schedule {
                validity: refresh + 61,
                refresh,
                backdate: 60,
            };
            let next = schedule.next_refresh(now, planned.map(|offset| now + offset), spread);
            assert!(
                now < next
                    && next
                        < schedule
                            .window(now, None, Timestamp::MAX)
                            .unwrap()
                            .next_update
            );
        },
    );
}
