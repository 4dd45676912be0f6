//! A bug in a statement costs its connection and no other. No statement is known to panic, so the protocol is served
//! for a session that does.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cottle_types::{Error, Result};
use cottle_wire::{
    Bind, CancelKey, Client, FunctionCall, Identity, Parse, Seat, Server, Session, Startup, Supervisor, Target,
    TransactionStatus, Verifier, Wait,
};

use crate::raw::{Raw, query};

#[derive(Default)]
struct Faulty {
    ended_sessions: AtomicUsize,
}

impl Server for Faulty {
    type Session = FaultySession;

    fn identity(&self) -> Option<&Identity> {
        None
    }

    fn authentication_timeout(&self) -> Duration {
        Duration::from_secs(120)
    }

    fn credentials(&self, _: &Startup) -> Result<Option<Verifier>> {
        Ok(None)
    }

    fn connect(self: &Arc<Self>, _: &Startup, _: &mut Client) -> Result<FaultySession> {
        Ok(FaultySession(self.clone()))
    }

    fn cancel(&self, _: &CancelKey) {}
}

impl Supervisor for Faulty {
    fn gate(&self) -> Option<Wait<'_, Result<()>>> {
        None
    }

    fn terminated(&self) -> Wait<'_, Error> {
        Box::pin(std::future::pending())
    }
}

impl Seat for Faulty {
    fn reconsider(&self, _: usize) -> Option<tokio::runtime::Handle> {
        None
    }
}

struct FaultySession(Arc<Faulty>);

impl Drop for FaultySession {
    fn drop(&mut self) {
        self.0.ended_sessions.fetch_add(1, Ordering::Relaxed);
    }
}

fn extended() -> Result<()> {
    Err(Error::unsupported("the extended protocol"))
}

impl Session for FaultySession {
    fn cancel_key(&self) -> CancelKey {
        CancelKey::new(1, [0; 32], &Startup::default())
    }

    fn supervisor(&self) -> Arc<dyn Supervisor> {
        self.0.clone()
    }

    fn simple_query(&mut self, text: &str, client: &mut Client) -> Result<()> {
        client.command_complete("DONE", None);
        if text.ends_with("on a thread") {
            cottle_fiber::leave_worker();
        }
        assert!(!text.starts_with("panic"));
        Ok(())
    }

    fn parse(&mut self, _: &Parse<'_>, _: &mut Client) -> Result<()> {
        extended()
    }

    fn bind(&mut self, _: &Bind<'_>, _: &mut Client) -> Result<()> {
        extended()
    }

    fn describe(&mut self, _: Target<'_>, _: &mut Client) -> Result<()> {
        extended()
    }

    fn execute(&mut self, _: &str, _: Option<u32>, _: &mut Client) -> Result<()> {
        extended()
    }

    fn call_function(&mut self, _: &FunctionCall<'_>, _: &mut Client) -> Result<()> {
        extended()
    }

    fn close(&mut self, _: Target<'_>) -> Result<()> {
        extended()
    }

    fn sync(&mut self, _: &mut Client) -> Result<()> {
        extended()
    }

    fn fail(&mut self, _: &Error, _: &mut Client) {}

    fn ready(&mut self, _: &mut Client) -> TransactionStatus {
        TransactionStatus::Idle
    }

    fn woken(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    fn wake(&mut self, _: &mut Client) -> Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_panic_ends_its_own_session_only() {
    let (server, listener) = (Arc::new(Faulty::default()), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (port, served) = (listener.local_addr().unwrap().port(), server.clone());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(cottle_wire::serve(socket, served.clone(), served.clone()));
        }
    });
    let clients = move || {
        let mut bystander = Raw::connect(port);
        for (earlier, text) in ["panic", "panic on a thread"].into_iter().enumerate() {
            assert_eq!(Raw::connect(port).exchange(&[query(text)]), "E(XX000) closed");
            assert_eq!(server.ended_sessions.load(Ordering::Relaxed), earlier + 1);
            assert_eq!(bystander.exchange(&[query("work")]), "C(DONE) Z(I)");
        }
    };
    tokio::task::spawn_blocking(clients).await.unwrap();
}
