//! The rule for what fits, at its edges, and the waiting for room.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::ledger::SMALL;
use super::{Account, Allowance, Budget, Buffer, Charge, NoRoom, Stage};

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);

fn user(number: u8) -> Account {
    Account::User([number; 32])
}

fn take(allowance: &Allowance, size: usize, stage: Stage) -> Option<Charge> {
    let mut charge = allowance.empty_charge();
    charge.try_resize(size, stage).ok().map(|()| charge)
}

/// Reads a handler's reply of `mib` MiB, makes a result twice as large, and holds that for `reading`.
/// Returns when the result was ready.
async fn serve_reply(allowance: Allowance, mib: usize, is_announced: bool, reading: Duration) -> Instant {
    let piece = Bytes::from(vec![0; MIB]);
    let mut buffer =
        Buffer::for_reply(&allowance, if is_announced { mib * MIB } else { 0 }, 32 * MIB, 2).await.unwrap();
    for _ in 0..mib {
        sleep(SECOND / 1000).await;
        buffer.push(&piece).await.unwrap();
    }
    let body = buffer.finish();
    let _result = allowance.charge(2 * body.len(), Stage::Reply).await.unwrap();
    drop(body);
    let ready = Instant::now();
    sleep(reading).await;
    ready
}

#[test]
fn an_account_holds_a_quarter_and_the_last_eighth_of_each_bound_is_for_small_requests() {
    let budget = Budget::new(16 * MIB);
    let request = |account, size| take(&budget.allowance(account), size, Stage::Request);
    let mut held = Vec::new();
    for (account, large, small) in [(Account::Anonymous, 7, 1), (user(1), 7, 1), (user(2), 7, 1), (user(3), 4, 4)] {
        held.extend((0..large).map(|_| request(account, MIB / 2).unwrap()));
        assert!(request(account, SMALL + 1).is_none());
        held.extend((0..small * MIB / 2 / SMALL).map(|_| request(account, SMALL).unwrap()));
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
    let _other = request(user(2), 2 * MIB).unwrap();
    assert!(request(user(1), 20 * MIB).is_none() && request(user(1), 10 * MIB).is_some());
    let _company = request(user(1), 1).unwrap();
    assert!(request(user(1), 10 * MIB).is_none());
}

#[test]
fn a_reply_passes_a_bound_only_while_the_others_are_within_it() {
    let budget = Budget::new(16 * MIB);
    let reply = |account, size| take(&budget.allowance(account), size, Stage::Reply);
    let (mut first, mut second) = (reply(user(1), 2 * MIB).unwrap(), reply(user(1), MIB).unwrap());
    first.try_resize(9 * MIB, Stage::Reply).unwrap();
    assert!(second.try_resize(2 * MIB, Stage::Reply).is_err());

    // That is no matter for another caller, until the whole is spent.
    let _others = (reply(user(2), 2 * MIB).unwrap(), reply(user(2), 9 * MIB).unwrap());
    assert!(reply(user(3), MIB).is_none());
    assert!(take(&budget.allowance(user(3)), SMALL, Stage::Request).is_some());
}

#[test]
fn a_small_call_holds_one_step_from_its_first_charge_to_its_end() {
    let budget = Budget::new(16 * MIB);
    let allowance = budget.allowance(user(1));
    for size in [100, 5000, 1] {
        drop(take(&allowance, size, Stage::Request));
        assert_eq!(budget.held(), 8 * 1024);
    }
    drop(allowance);
    assert_eq!(budget.held(), 0);
}

#[test]
fn bytes_that_exist_move_to_a_caller_up_to_half_of_the_budget() {
    let budget = Budget::new(16 * MIB);
    let moved = || {
        let mut line = take(&budget.allowance(Account::Anonymous), MIB, Stage::Reply).unwrap();
        line.transfer(&budget.allowance(user(1))).ok().map(|()| line)
    };
    let results: Vec<_> = std::iter::from_fn(moved).collect();
    assert_eq!((results.len(), budget.held()), (8, 8 * MIB));
    assert!(take(&budget.allowance(user(1)), 1, Stage::Request).is_none());
}

#[tokio::test(start_paused = true)]
async fn a_request_waits_three_seconds_and_a_reply_two_minutes() {
    let budget = Budget::new(16 * MIB);
    let _full = take(&budget.allowance(user(1)), 4 * MIB, Stage::Request).unwrap();
    for (stage, seconds) in [(Stage::Request, 3), (Stage::Reply, 120)] {
        let began = Instant::now();
        assert_eq!(budget.allowance(user(1)).charge(MIB, stage).await.err(), Some(NoRoom));
        assert_eq!((began.elapsed().as_secs(), budget.held()), (seconds, 4 * MIB));
    }
}

#[tokio::test(start_paused = true)]
async fn room_goes_at_once_to_the_first_waiter_and_on_to_the_next_if_that_one_has_left() {
    let budget = Budget::new(16 * MIB);
    let full = take(&budget.allowance(user(1)), 4 * MIB, Stage::Request).unwrap();
    let allowances = [(); 3].map(|()| budget.allowance(user(1)));
    let [mut first, mut second, mut third] =
        allowances.each_ref().map(|allowance| Box::pin(allowance.charge(3 * MIB, Stage::Request)));
    assert!([&mut first, &mut second, &mut third].into_iter().all(|waiter| waiter.now_or_never().is_none()));
    drop(full);
    assert!((&mut second).now_or_never().is_none());
    drop(first);
    let _granted = second.now_or_never().unwrap().unwrap();
    assert!((&mut third).now_or_never().is_none());
    budget.resize(64 * MIB);
    assert!(third.now_or_never().unwrap().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_backends_time_limit_leaves_out_the_wait_for_room() {
    let budget = Budget::new(16 * MIB);
    for (working, is_in_time) in [(9, true), (11, false)] {
        let full = take(&budget.allowance(user(1)), 4 * MIB, Stage::Request);
        tokio::spawn(sleep(60 * SECOND).map(|()| drop(full)));
        let allowance = budget.allowance(user(1));
        let work = async {
            allowance.charge(MIB, Stage::Reply).await.unwrap();
            sleep(working * SECOND).await;
        };
        assert_eq!(allowance.timeout(10 * SECOND, work).await.is_ok(), is_in_time);
    }
}

#[tokio::test(start_paused = true)]
async fn one_callers_slow_reading_delays_no_reply_of_anothers() {
    for (slow, is_announced) in [(user(1), true), (Account::Anonymous, false)] {
        let (budget, began) = (Budget::new(256 * MIB), Instant::now());
        let slow = join_all((0..3).map(|_| serve_reply(budget.allowance(slow), 10, is_announced, 200 * SECOND)));
        let other = async {
            sleep(SECOND).await;
            join_all((0..4).map(|_| serve_reply(budget.allowance(user(2)), 10, is_announced, Duration::ZERO))).await
        };
        let (_, served) = tokio::join!(slow, other);
        assert!(served.iter().all(|ready| *ready < began + 2 * SECOND));
    }
}

#[tokio::test(start_paused = true)]
async fn thirty_slow_readers_share_the_room_and_a_small_call_never_waits() {
    for is_announced in [true, false] {
        let (budget, began) = (Budget::new(256 * MIB), Instant::now());
        let readers = (0..30).map(|number| serve_reply(budget.allowance(user(number)), 10, is_announced, 20 * SECOND));
        let bystander = async {
            loop {
                assert!(take(&budget.allowance(user(99)), SMALL, Stage::Request).is_some());
                assert!(budget.held() <= (256 + 32) * MIB);
                sleep(SECOND / 100).await;
            }
        };
        let served = tokio::select! { served = join_all(readers) => served, () = bystander => unreachable!() };
        assert!(served.iter().filter(|ready| **ready < began + SECOND).count() >= 8);
        assert!(served.iter().all(|ready| *ready < began + 61 * SECOND));
    }
}

#[tokio::test(start_paused = true)]
async fn half_read_replies_that_fill_the_budget_are_all_finished() {
    let budget = Budget::new(16 * MIB);
    let grow = async |number: u8| {
        let mut charge = budget.allowance(user(number % 7)).empty_charge();
        for step in 1..=24 {
            charge.resize(step * SMALL, Stage::Reply).await.unwrap();
            assert!(budget.held() <= (16 + 6) * MIB);
            sleep(SECOND / 1000).await;
        }
    };
    join_all((0..100).map(grow)).await;
    assert_eq!(budget.held(), 0);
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
    for (size, stays) in [(1024, true), (MIB, false)] {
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
