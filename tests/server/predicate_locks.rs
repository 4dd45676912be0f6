//! Which parts of a SERIALIZABLE reader's condition its lock holds. A writer tests those under a page's latch.

use crate::harness::TestServer;
use crate::lockstep::play;

/// Plays a writer of one row that does not satisfy `condition`, beside a reader of those that do.
async fn check(server: &TestServer, condition: &str, is_held: bool) {
    let setup = "drop table if exists note; create table note (n int, body text, tags jsonb)";
    let (waits, resumes) = if is_held { ("", "") } else { (" => waits", "\nb resumes") };
    let script = format!(
        "a: begin isolation level serializable; select count(*) from note where {condition}
        b: insert into note values (1, 'plain', '[1]'){waits}
        a: commit{resumes}"
    );
    play(server, setup, &script).await;
}

#[tokio::test]
async fn short_and_safe_conditions_are_held() {
    let server = TestServer::start();
    for condition in ["n + 1 > 5", "lower(body) like '%x%'", "n in (2, 3) or body is null", "tags @> '[2]' and n = 2"] {
        check(&server, condition, true).await;
    }
}

#[tokio::test]
async fn any_other_is_left_out_and_locks_more() {
    let server = TestServer::start();
    for condition in [
        "tags @> '[2]'",
        "not tags @> '[1]'",
        "n = 2 or tags = '[2]'",
        "body ~ 'x+'",
        "body like '%' || repeat('x_', 100000)",
        "length(repeat(body, 100000000)) = 0",
    ] {
        check(&server, condition, false).await;
    }
}
