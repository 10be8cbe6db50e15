//! The rule for what fits, at its edges.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::{Account, Allowance, Budget, Buffer, Charge, Stage};

const MIB: usize = 1 << 20;
const SMALL: usize = 32 * 1024;

fn user(number: u8) -> Account {
    Account::User([number; 32])
}

fn take(allowance: &Allowance, size: usize, stage: Stage) -> Option<Charge> {
    let mut charge = allowance.empty_charge();
    charge.try_resize(size, stage).ok().map(|()| charge)
}

#[test]
fn an_account_holds_a_quarter_and_all_together_the_whole() {
    let budget = Budget::new(16 * MIB);
    let request = |account, size| take(&budget.allowance(account), size, Stage::Request);
    let mut held = Vec::new();
    for account in [Account::Anonymous, user(1), user(2), user(3)] {
        held.extend([request(account, 3 * MIB).unwrap(), request(account, MIB / 2).unwrap()]);
        // The last eighth is for small requests.
        assert!(request(account, SMALL + 1).is_none());
        held.extend((0..MIB / 2 / SMALL).map(|_| request(account, SMALL).unwrap()));
        assert!(request(account, 1).is_none());
    }
    assert!(request(user(4), 1).is_none());
    held.pop();
    assert!(request(user(4), SMALL + 1).is_none() && request(user(4), SMALL).is_some());
    held.clear();
    assert_eq!(budget.held(), 0);
}

#[test]
fn only_a_request_that_is_alone_passes_a_bound() {
    let budget = Budget::new(16 * MIB);
    let request = |account, size| take(&budget.allowance(account), size, Stage::Request);
    let _stream = request(user(1), MIB / 2).unwrap();
    assert!(request(user(1), 20 * MIB).is_some());
    let _other = request(user(2), MIB).unwrap();
    assert!(request(user(1), 20 * MIB).is_none() && request(user(1), 10 * MIB).is_some());
    let _company = request(user(1), 1).unwrap();
    assert!(request(user(1), 10 * MIB).is_none());
}

#[test]
fn one_reply_at_a_time_goes_past_the_bounds() {
    let budget = Budget::new(16 * MIB);
    let reply = |size| take(&budget.allowance(user(1)), size, Stage::Reply).unwrap();
    let (mut first, mut second) = (reply(2 * MIB), reply(MIB));
    for size in [4 * MIB, 9 * MIB, 4 * MIB] {
        first.try_resize(size, Stage::Reply).unwrap();
        assert!(second.try_resize(3 * MIB, Stage::Reply).is_err());
    }
    first.try_resize(2 * MIB, Stage::Reply).unwrap();
    second.try_resize(5 * MIB, Stage::Reply).unwrap();
    assert!(first.try_resize(3 * MIB, Stage::Reply).is_err());

    // Its end lets the next one go, even where a smaller budget leaves the others past their share.
    let mut third = take(&budget.allowance(user(2)), MIB, Stage::Reply).unwrap();
    let _company = take(&budget.allowance(user(2)), MIB, Stage::Reply).unwrap();
    budget.resize(4 * MIB);
    assert!(third.try_resize(2 * MIB, Stage::Reply).is_err());
    drop(second);
    third.try_resize(2 * MIB, Stage::Reply).unwrap();
}

#[tokio::test]
async fn bytes_are_charged_until_their_last_slice_is_dropped() {
    let budget = Budget::new(16 * MIB);
    for expected in [0, 3 * MIB] {
        let mut buffer = Buffer::new(&budget.allowance(user(1)), expected, Stage::Reply).await.unwrap();
        assert_eq!(budget.held(), expected);
        for byte in 1..=3 {
            buffer.push(&Bytes::from(vec![byte; MIB])).await.unwrap();
            assert!(budget.held() >= buffer.len());
        }
        let last = buffer.finish().into_bytes().slice(2 * MIB - 1..=2 * MIB);
        assert_eq!((budget.held(), &last[..]), (3 * MIB, &[2, 3][..]));
        drop(last);
        assert_eq!(budget.held(), 0);
    }
}

#[tokio::test]
async fn a_callers_costly_jobs_run_one_at_a_time_and_hold_up_nobody_else() {
    let budget = Budget::new(16 * MIB);
    let allowance = budget.allowance(user(1));
    let _head = take(&allowance, 1, Stage::Request);
    let (release, released) = std::sync::mpsc::channel::<()>();
    let mut first = Box::pin(allowance.off_worker(move || released.recv().is_err()));
    let sibling = allowance.detached();
    let mut second = Box::pin(sibling.off_worker(|| ()));
    let other = budget.allowance(user(2));
    tokio::select! {
        biased;
        _ = &mut first => panic!("it was not released"),
        () = &mut second => panic!("it did not wait for its turn"),
        () = other.off_worker(|| ()) => {}
    }
    drop(release);
    assert!(first.await);
    second.await;
}

#[tokio::test]
async fn a_job_keeps_its_place_though_nobody_waits_for_it_any_more() {
    let allowance = Budget::new(16 * MIB).allowance(user(1));
    let _head = take(&allowance, 1, Stage::Request);
    let (begin, begun) = tokio::sync::oneshot::channel();
    let (release, released) = std::sync::mpsc::channel::<()>();
    tokio::select! {
        _ = allowance.off_worker(move || (begin.send(()), released.recv())) => panic!("it was not released"),
        _ = begun => {}
    }
    let mut next = Box::pin(allowance.off_worker(|| ()));
    assert!(timeout(Duration::from_millis(300), &mut next).await.is_err(), "it did not wait for its turn");
    drop(release);
    next.await;
}

#[tokio::test]
async fn only_a_cheap_job_runs_on_the_worker() {
    let allowance = Budget::new(16 * MIB).allowance(user(1));
    for (size, stays) in [(SMALL, true), (MIB, false)] {
        let thread = allowance.compute(size, || std::thread::current().id()).await;
        assert_eq!(thread == std::thread::current().id(), stays, "{size}");
    }
}

#[tokio::test]
async fn a_body_of_unknown_size_is_charged_for_what_its_growing_leaves_behind() {
    let budget = Budget::new(16 * MIB);
    let mut buffer = Buffer::new(&budget.allowance(user(1)), 0, Stage::Request).await.unwrap();
    for held in [MIB, 4 * MIB, 8 * MIB, 8 * MIB] {
        buffer.push(&Bytes::from(vec![0; MIB])).await.unwrap();
        assert_eq!(budget.held(), held);
    }
}
