//! The pacing of lookups, and whom a notice concerns, on a paused clock.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::Notices;
use super::lookups::Asker;
use crate::auth::identity::Caller;

const READ_TIME: Duration = Duration::from_millis(100);

/// When the read that this call got its list from had ended.
async fn read(asker: &Asker, key: u8, reads: &AtomicU32) -> Instant {
    let read = async {
        reads.fetch_add(1, SeqCst);
        sleep(READ_TIME).await;
        Ok(Arc::default())
    };
    asker.share([key; 32], read).await.unwrap();
    Instant::now()
}

#[tokio::test(start_paused = true)]
async fn calls_that_come_during_a_read_share_the_next_one_after_a_pause() {
    let (asker, reads, start) = (Asker::default(), AtomicU32::new(0), Instant::now());
    let ends = join_all((0..20).map(|_| read(&asker, 1, &reads))).await;
    assert_eq!(reads.load(SeqCst), 2);
    assert_eq!((ends[0] - start, ends[19] - start), (READ_TIME, Duration::from_millis(250) + READ_TIME));
}

#[tokio::test(start_paused = true)]
async fn calls_with_other_forwarded_values_share_nothing_and_other_callers_never_wait() {
    let (asker, other, reads, start) = (Asker::default(), Asker::default(), AtomicU32::new(0), Instant::now());
    let (_, others_end) =
        tokio::join!(join_all([1, 2, 3].map(|key| read(&asker, key, &reads))), read(&other, 1, &reads));
    assert_eq!((reads.load(SeqCst), others_end - start), (4, READ_TIME));
}

#[tokio::test(start_paused = true)]
async fn another_call_takes_over_the_read_of_one_that_hangs_up() {
    let (asker, reads) = (Asker::default(), AtomicU32::new(0));
    read(&asker, 1, &reads).await;
    let (impatient, _) =
        tokio::join!(timeout(Duration::from_millis(200), read(&asker, 1, &reads)), read(&asker, 1, &reads));
    assert!(impatient.is_err());
    assert_eq!(reads.load(SeqCst), 3);
}

#[tokio::test(start_paused = true)]
async fn a_caller_counts_as_guessing_for_a_second_after_four_misses_in_a_row() {
    let asker = Asker::default();
    let verdicts = [true, true, true, false, true, true, true, true].map(|is_miss| {
        asker.note(is_miss);
        asker.is_guessing()
    });
    assert_eq!(verdicts, [false, false, false, false, false, false, false, true]);
    sleep(Duration::from_secs(1)).await;
    assert!(!asker.is_guessing());
}

#[test]
fn a_notice_outdates_a_list_only_for_its_caller_and_only_until_the_next_read() {
    let notices = Notices::default();
    notices.note(Some([7; 32]));
    assert!(!notices.came_for(&Caller::ANONYMOUS, 0));
    notices.watch(&Caller::ANONYMOUS, br#"{"jsonrpc":"2.0","method":"notifications/tools/list_changed"}"#);
    assert!(notices.came_for(&Caller::ANONYMOUS, 1));
    assert!(!notices.came_for(&Caller::ANONYMOUS, notices.count()));
}
