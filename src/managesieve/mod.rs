//! The ManageSieve server (RFC 5804). It translates the protocol; `service::scripts` decides.

mod commands;
mod login;
mod response;
mod session;
pub mod wire;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use self::response::{Next, Response};
use self::session::{Session, TIME_BEFORE_LOGIN};
use crate::config::tls::Stream;
use crate::policy::{self, Policy};
use crate::service::Service;
use crate::smtp::envelope::{Client, Origin};
use crate::state::client_key;

pub async fn serve(listener: TcpListener, service: Arc<Service>) {
    let mut open = Connections::default();
    loop {
        let Ok((stream, client)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let client = SocketAddr::new(client.ip().to_canonical(), client.port());
        let most =
            service.policy().config.managesieve.as_ref().map_or(0, |settings| settings.max_connections);
        let (service, permit) = (service.clone(), open.admit(client.ip(), most));
        tokio::spawn(async move {
            if let Err(error) = converse(stream, client, service, permit.is_some()).await {
                tracing::debug!(%client, %error, "a ManageSieve connection ended early");
            }
            drop(permit);
        });
    }
}

/// The client of each open connection. An entry is alive for as long as its connection holds the `Arc`.
#[derive(Default)]
struct Connections(Vec<Weak<String>>);

impl Connections {
    /// Admits a new connection, unless `most` are open, or half of that many from its client. Webmail on
    /// this machine speaks for all users, and may have them all.
    fn admit(&mut self, ip: IpAddr, most: usize) -> Option<Arc<String>> {
        let client = Arc::new(client_key(ip));
        self.0.retain(|other| other.strong_count() > 0);
        let own = self.0.iter().filter_map(Weak::upgrade).filter(|other| *other == client).count();
        if self.0.len() >= most || (own >= most.div_ceil(2) && !ip.is_loopback()) {
            return None;
        }
        self.0.push(Arc::downgrade(&client));
        Some(client)
    }
}

/// The response that refuses a connection, if PORT_ACCESS refuses it.
async fn refusal(
    service: &Service,
    policy: Arc<Policy>,
    client: SocketAddr,
    server: SocketAddr,
) -> Option<Response> {
    let surroundings = service.surroundings(&policy);
    let is_live = surroundings.is_live;
    let origin = Origin::Network(client);
    let (server_address, server_port) = (Some(server.ip().to_canonical()), Some(server.port()));
    let answer = policy::Session::new(policy, surroundings)
        .connect(Client { origin, server_address, server_port, ..Client::default() })
        .await;
    for text in &answer.log {
        tracing::info!(%client, text, "a table says");
    }
    for step in answer.trace.steps() {
        tracing::info!(%client, step = step.to_string().trim(), "trace");
    }
    let refusal = answer.refusal?;
    tracing::info!(%client, rule = %refusal.rule, is_live, "ManageSieve connection refused");
    is_live.then(|| {
        Response::bye(if refusal.reply.is_temporary() { "TRYLATER" } else { "" }, refusal.reply.text())
    })
}

async fn converse(
    stream: TcpStream,
    client: SocketAddr,
    service: Arc<Service>,
    is_admitted: bool,
) -> io::Result<()> {
    let (policy, server) = (service.policy(), stream.local_addr()?);
    let settings = policy.config.managesieve.clone().unwrap_or_default();
    let refusal = if is_admitted {
        refusal(&service, policy, client, server).await
    } else {
        Some(Response::bye("TRYLATER", "Too many connections"))
    };
    stream.set_nodelay(true)?;
    let stream = BufReader::new(Box::new(stream) as Box<dyn Stream>);
    let mut session = Session {
        service,
        settings,
        stream,
        client: client.ip(),
        server: server.ip().to_canonical(),
        has_tls: false,
        login: None,
        bad_logins: 0,
        bad_commands: 0,
    };
    let mut response = match refusal {
        Some(refusal) => refusal,
        None => session.capabilities().await,
    };
    for _ in 0..=session.settings.max_commands {
        session.write(&response.bytes).await?;
        response = match response.next {
            Next::Close => return session.close().await,
            Next::StartTls(tls) => {
                // The old buffer is dropped, so that commands sent before the handshake are never run (RFC
                // 5804 §2.2).
                let handshake = TlsAcceptor::from(tls).accept(session.stream.into_inner());
                session.stream = BufReader::new(Box::new(timeout(TIME_BEFORE_LOGIN, handshake).await??));
                session.has_tls = true;
                session.capabilities().await
            }
            Next::Command => match session.read().await {
                Ok(request) => session.answer(request).await,
                Err(farewell) => farewell,
            },
        };
    }
    session.write(&Response::bye("", "Too many commands").bytes).await?;
    session.close().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_client_gets_half_of_the_connections() {
        let mut open = Connections::default();
        let mut admit = |ip: &str| open.admit(ip.parse().unwrap(), 4);
        let clients = ["192.0.2.1", "192.0.2.1", "192.0.2.1", "192.0.2.2", "127.0.0.1", "127.0.0.1"];
        let permits = clients.map(&mut admit);
        assert_eq!(permits.each_ref().map(Option::is_some), [true, true, false, true, true, false]);
        drop(permits);
        assert!(admit("192.0.2.1").is_some());
    }
}
