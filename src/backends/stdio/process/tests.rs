//! The pool and the routing on a paused clock. No process is started: a test plays the child.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::child::ExitReason;
use super::opening::ServerHello;
use super::pool::Found;
use super::*;
use crate::backends::Busy;
use crate::backends::handshake::{Era, Offer};
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::routing::{Capabilities, Client, Delivery, ReplyQueue, SessionId};
use crate::backends::stdio::wire::{ClientMessage, Line, ServerMessage};
use crate::base::budget::{Account, Allowance, Budget};
use crate::protocol::mcp::Method;

const IDLE: Duration = Duration::from_secs(600);
const TIMEOUT: Duration = Duration::from_secs(1000);
const SECOND: Duration = Duration::from_secs(1);

fn settings(generation: u64) -> Arc<Settings> {
    let (executable, arguments, env, cwd, sharing) = Default::default();
    let source = Source::Program(Recipe { executable, arguments, env, cwd, sharing });
    let (endpoint, eras, providers, revoked) = Default::default();
    let (idle_timeout, max_processes, timeout) = (IDLE, 2, TIMEOUT);
    Arc::new(Settings {
        endpoint,
        source,
        idle_timeout,
        max_processes,
        generation,
        timeout,
        max_line: 1024,
        eras,
        providers,
        revoked,
    })
}

fn pool() -> Arc<Pool> {
    Pool::start(settings(0), &Budget::new(1 << 30))
}

fn user(number: u8) -> Owner {
    Owner::User([number; 32])
}

fn find(pool: &Pool, settings: &Arc<Settings>, owner: Owner) -> Result<Found, Busy> {
    pool.find_or_add(&ChildSpec { capabilities: Capabilities::ALL, ..ChildSpec::new(settings, owner, Era::Handshake) })
}

/// A new child of `owner` that has answered its handshake.
fn start(pool: &Pool, settings: &Arc<Settings>, owner: Owner) -> ChildGuard {
    let Ok(Found::New(child, _)) = find(pool, settings, owner) else { panic!("no child was added") };
    assert!(child.opened.set(Ok(ServerHello { era: Era::Handshake, offer: Offer::of_revisions("[]") })).is_ok());
    child
}

fn idle(pool: &Pool, owner: Owner) -> Arc<Child> {
    Arc::clone(&start(pool, &pool.settings(), owner))
}

fn session(user: u8) -> Client {
    Client { account: Account::User([user; 32]), session: Some(SessionId::new(Capabilities::ALL, "")) }
}

/// Sends a tool call, and returns it with the id that the child got.
fn call(child: &Arc<Child>, client: Client) -> (Exchange, Value) {
    let mut exchange = Exchange::new(child, client, ReplyQueue::new(Allowance::unlimited(), true), false);
    let message = ClientMessage::own(Method::CallTool, "{}");
    exchange.send(Method::CallTool, message, None).unwrap();
    (exchange, written(child)["id"].take())
}

/// The next message on the child's stdin, or null.
fn written(child: &Child) -> Value {
    child.stdin.next().now_or_never().map_or(Value::Null, |(_, line)| line.text.parse().unwrap())
}

fn print(child: &Child, mut message: Value) {
    message["jsonrpc"] = json!("2.0");
    let text = message.to_string();
    child.router.lock().receive(ServerMessage::read(&text), Line::uncharged(text));
}

/// The next message for the client, or null.
fn delivered(exchange: &mut Exchange) -> Value {
    match exchange.next().now_or_never().flatten() {
        Some(Delivery::Message(message) | Delivery::Response { message, .. }) => message.text.parse().unwrap(),
        _ => Value::Null,
    }
}

#[tokio::test(start_paused = true)]
async fn a_child_idles_out_only_after_its_last_request() {
    let pool = pool();
    let guard = start(&pool, &pool.settings(), user(1));
    let child = Arc::clone(&guard);
    sleep(2 * IDLE).await;
    drop(guard);
    sleep(IDLE - SECOND).await;
    assert!(child.serves());
    sleep(2 * SECOND).await;
    assert!(child.ended.get() == Some(&ExitReason::Idle));
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_starts_the_moment_that_the_evicted_process_is_gone() {
    let pool = pool();
    let (oldest, _busy) = (idle(&pool, user(1)), start(&pool, &pool.settings(), user(2)));
    assert!(pool.wait_for_place(&oldest).await && pool.wait_for_place(&_busy).await);
    let newcomer = start(&pool, &pool.settings(), user(3));
    assert!(oldest.ended.get() == Some(&ExitReason::Evicted));
    assert_eq!(find(&pool, &pool.settings(), user(4)).err(), Some(Busy::Processes(2)));

    let (began, exit_takes) = (Instant::now(), Duration::from_millis(1503));
    let exit = sleep(exit_takes).map(|()| pool.remove(&oldest, true));
    assert!(tokio::join!(pool.wait_for_place(&newcomer), exit).0);
    assert_eq!(began.elapsed(), exit_takes);
}

#[tokio::test(start_paused = true)]
async fn the_back_off_doubles_for_its_owner_alone() {
    let pool = pool();
    let mut pauses = Vec::new();
    for _ in 0..11 {
        let child = idle(&pool, user(1));
        child.end(ExitReason::Failed(ProcessError::Exited));
        pool.remove(&child, false);
        let (Ok(Found::Pause(pause)) | Err(Busy::BackingOff(pause))) = find(&pool, &pool.settings(), user(1)) else {
            panic!("no pause")
        };
        assert!(matches!(find(&pool, &pool.settings(), user(2)), Ok(Found::New(..) | Found::Existing(_))));
        pauses.push(pause.as_millis());
        sleep(pause).await;
    }
    assert_eq!(pauses, [100, 200, 400, 800, 1600, 3200, 6400, 12_800, 25_600, 30_000, 30_000]);
}

#[tokio::test(start_paused = true)]
async fn new_settings_change_nothing_until_they_are_live() {
    let (pool, next) = (pool(), settings(1));
    let old = idle(&pool, user(1));
    let new = start(&pool, &next, user(1));
    sleep(SECOND).await;
    assert!(matches!(find(&pool, &pool.settings(), user(1)), Ok(Found::Existing(found)) if Arc::ptr_eq(&found, &old)));
    pool.activate(&next);
    assert!(old.ended.get() == Some(&ExitReason::Reloaded) && new.serves());
}

#[tokio::test(start_paused = true)]
async fn a_turn_ends_with_its_call_or_after_a_moment() {
    let child = idle(&pool(), user(1));
    let (first, second, began) = (session(1), session(1), Instant::now());
    child.wait_for_turn(first).await;
    let (_running, id) = call(&child, first);
    let answer = sleep(Duration::from_millis(7)).map(|()| print(&child, json!({ "id": id, "result": {} })));
    tokio::join!(child.wait_for_turn(second), answer);
    assert_eq!(began.elapsed().as_millis(), 7);
    child.wait_for_turn(first).await;
    assert_eq!(began.elapsed().as_millis(), 107);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_fits_two_sessions_is_held_until_one_is_left_or_time_is_up() {
    let pool = pool();
    let child = start(&pool, &pool.settings(), user(1));
    let ((mut first, first_id), (mut second, _)) = (call(&child, session(1)), call(&child, session(1)));
    print(&child, json!({ "id": "late", "method": "roots/list" }));
    sleep(29 * SECOND).await;
    assert_eq!([written(&child), delivered(&mut first), delivered(&mut second)], [const { Value::Null }; 3]);
    sleep(2 * SECOND).await;
    assert_eq!(written(&child)["error"]["code"], -32603);

    print(&child, json!({ "id": "in time", "method": "roots/list" }));
    print(&child, json!({ "id": first_id, "result": {} }));
    assert_eq!([&delivered(&mut first)["id"], &delivered(&mut second)["method"]], [&json!(0), &json!("roots/list")]);
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_client_has_left_is_cancelled_at_the_timeout() {
    let pool = pool();
    let child = start(&pool, &pool.settings(), user(1));
    let (_, id) = call(&child, session(1));
    sleep(TIMEOUT - SECOND).await;
    assert_eq!(written(&child), Value::Null);
    sleep(2 * SECOND).await;
    assert_eq!(written(&child)["params"]["requestId"], id);
}

#[tokio::test(start_paused = true)]
async fn work_that_nobody_waits_for_keeps_a_child_until_it_ends_or_runs_out() {
    let pool = pool();
    let (with_call, with_task) = (idle(&pool, user(1)), idle(&pool, user(2)));
    drop(call(&with_call, session(1)));
    let (_answered, id) = call(&with_task, session(2));
    print(&with_task, json!({ "id": id, "result": { "task": { "taskId": "t", "ttl": 3_000_000 } } }));
    for (child, ends_after) in [(with_call, TIMEOUT + IDLE), (with_task, 3000 * SECOND + IDLE)]
        .map(|(child, after)| (child, Instant::now() + after))
    {
        tokio::time::sleep_until(ends_after - SECOND).await;
        assert!(child.serves());
        sleep(2 * SECOND).await;
        assert!(child.ended.get() == Some(&ExitReason::Idle));
    }
}

#[tokio::test(start_paused = true)]
async fn the_listing_process_stays_while_users_call() {
    let pool = pool();
    let (listing, child) = (idle(&pool, Owner::Gateway), idle(&pool, user(1)));
    for _ in 0..4 {
        sleep(IDLE / 2).await;
        drop(ChildGuard::new(&child, true));
    }
    assert!(listing.serves());
    sleep(IDLE + SECOND).await;
    assert!(listing.ended.get() == Some(&ExitReason::Idle));
}

#[tokio::test(start_paused = true)]
async fn a_response_without_an_id_fails_no_call_that_has_company() {
    let pool = pool();
    let child = start(&pool, &pool.settings(), user(1));
    let orphan = json!({ "id": null, "error": { "code": -32700 } });
    let ((mut first, _), (_second, second_id)) = (call(&child, session(1)), call(&child, session(1)));
    print(&child, orphan.clone());
    print(&child, json!({ "id": second_id, "result": {} }));
    print(&child, json!({ "id": null, "error": { "code": -32601 } }));
    sleep(SECOND).await;
    assert!(first.next().now_or_never().is_none());
    print(&child, orphan);
    sleep(SECOND).await;
    assert!(matches!(first.next().now_or_never(), Some(Some(Delivery::Failed { .. }))));
}
