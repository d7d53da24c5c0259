//! A node's one pool of connections. Each comes out of it with a transaction begun.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio_postgres::Client;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::conninfo::{Conninfo, SslMode, Wanted};
use crate::config::tls::{self, Verify};
use crate::config::values::FilePath;
use crate::config::{Config, Secret};
use crate::database::{Error, Result};
use crate::text::file::Loader;

const CONNECTIONS: usize = 16;
/// Our own time limit, for a server that has gone silent. A live server ends a statement sooner, by the
/// `statement_timeout` in [`BEGIN`].
pub(super) const STATEMENT_TIMEOUT: Duration = Duration::from_secs(20);
/// After a failed connection, work fails at once for this long.
const PAUSE: Duration = Duration::from_secs(1);
/// A host that gave no answer is tried last for this long.
const SHUNNED: Duration = Duration::from_secs(30);
/// Begins a transaction. The settings are local to it, because PgBouncer gives each transaction another session. A
/// commit must reach the disk whatever the server's default is. The time-outs end a statement that waits too long for a
/// lock, and free the locks of a node that has died.
const BEGIN: &str = "BEGIN; SET LOCAL synchronous_commit = on; SET LOCAL statement_timeout = '15s'; \
                     SET LOCAL idle_in_transaction_session_timeout = '30s'";

/// The spool, the scripts and each reloaded policy share the pool of their connection string.
static POOLS: Mutex<Vec<(Secret, Weak<Pool>)>> = Mutex::new(Vec::new());

pub struct Pool(managed::Pool<Connector>);

struct Connector {
    conninfo: Conninfo,
    tls: MakeRustlsConnect,
    trouble: Mutex<Trouble>,
}

#[derive(Default)]
struct Trouble {
    /// When and why the last attempt to connect failed, if it did.
    failure: Option<(Instant, Error)>,
    /// When an idle connection was last found dead. Connections made before then are taken to be dead too.
    loss: Option<Instant>,
    /// When a host last gave no answer, and its index. It and the hosts before it are tried last.
    silent_host: Option<(Instant, usize)>,
}

pub(super) async fn in_time<T>(
    limit: Duration,
    work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
) -> Result<T> {
    Ok(tokio::time::timeout(limit, work).await.map_err(|_| Error::TimedOut)??)
}

/// The TLS settings for PostgreSQL. They follow libpq's rules, except that `ca_file` without `sslrootcert` makes
/// `prefer` and `require` verify both the certificate and the name.
fn tls_of(config: &Config, conninfo: &Conninfo, loader: &mut Loader) -> rustls::ClientConfig {
    let file = |path: &Option<String>| {
        path.as_ref().filter(|path| *path != "system").map(|path| FilePath(path.into()))
    };
    let ca_file = config.cluster.as_ref().and_then(|cluster| cluster.ca_file.clone());
    let verify = match (conninfo.ssl_mode, &conninfo.root_certificate, &ca_file) {
        (SslMode::VerifyFull, ..) | (SslMode::Prefer | SslMode::Require, None, Some(_)) => Verify::Name,
        (SslMode::VerifyCa, ..) | (_, Some(_), _) => Verify::Authority,
        _ => Verify::Nothing,
    };
    if conninfo.ssl_mode == SslMode::Require && verify == Verify::Nothing {
        let cause = "`sslmode=require` encrypts, but takes any server's certificate, as it does for psql";
        loader
            .report
            .push(config.place(&["cluster", "postgres"]).warning(cause, "write `sslmode=verify-full`"));
    }
    let (certificate, key) = (file(&conninfo.certificate), file(&conninfo.key));
    // Without `sslkey`, the key is in the certificate's file.
    let identity = certificate
        .as_ref()
        .map(|certificate| tls::Identity { certificate, key: key.as_ref().unwrap_or(certificate) });
    tls::client_with(config, file(&conninfo.root_certificate).or(ca_file).as_ref(), verify, identity, loader)
}

impl Pool {
    /// Finds or makes the pool for `cluster.postgres`, without connecting yet.
    pub fn load(config: &Config, loader: &mut Loader) -> Option<Arc<Self>> {
        let text = config.postgres()?;
        let error = |cause: String| {
            config
                .place(&["cluster", "postgres"])
                .error(cause, "write it as postgres://USER:PASSWORD@HOST/DATABASE")
        };
        let conninfo = loader.report.take(text.0.parse().map_err(error))?;
        let tls = MakeRustlsConnect::new(tls_of(config, &conninfo, loader));
        let mut pools = POOLS.lock();
        pools.retain(|(_, pool)| pool.strong_count() > 0);
        if let Some(pool) = pools.iter().find(|(known, _)| known == text).and_then(|(_, pool)| pool.upgrade())
        {
            return Some(pool);
        }
        let pool = managed::Pool::builder(Connector { conninfo, tls, trouble: Mutex::default() })
            .max_size(CONNECTIONS)
            .queue_mode(managed::QueueMode::Lifo)
            .wait_timeout(Some(STATEMENT_TIMEOUT))
            .runtime(deadpool::Runtime::Tokio1);
        let pool =
            Arc::new(Self(loader.report.take(pool.build().map_err(|cause| error(cause.to_string())))?));
        pools.push((text.clone(), Arc::downgrade(&pool)));
        Some(pool)
    }

    pub(super) async fn begin(&self) -> Result<Transaction> {
        match self.0.get().await {
            Ok(connection) => Ok(Transaction(Some(connection))),
            Err(PoolError::Backend(error)) => Err(error),
            Err(_) => Err(Error::TimedOut),
        }
    }
}

/// A connection with an open transaction. Dropping it without a commit closes the connection, which rolls the work
/// back.
pub(super) struct Transaction(Option<Object<Connector>>);

impl Transaction {
    pub fn client(&self) -> &Client {
        self.0.as_ref().expect("only the end of a transaction takes its connection")
    }

    pub async fn commit(mut self) -> Result<()> {
        in_time(STATEMENT_TIMEOUT, self.client().batch_execute("COMMIT")).await?;
        self.0 = None;
        Ok(())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

impl Connector {
    async fn connect_to(&self, host: &tokio_postgres::Config) -> Result<Client> {
        let (client, driver) = host.connect(self.tls.clone()).await?;
        tokio::spawn(driver);
        client.batch_execute(BEGIN).await?;
        let question = match self.conninfo.wanted {
            Wanted::Any => return Ok(client),
            Wanted::ReadWrite => "SELECT WHERE current_setting('transaction_read_only') = 'off'",
            Wanted::Primary => "SELECT WHERE NOT pg_is_in_recovery()",
        };
        if client.query_typed(question, &[]).await?.is_empty() {
            return Err(Error::Postgres(
                "the server is read-only, and `target_session_attrs` wants another".into(),
            ));
        }
        Ok(client)
    }

    async fn connect(&self) -> Result<Client> {
        let silent = self.trouble.lock().silent_host.filter(|(at, _)| at.elapsed() < SHUNNED);
        let mut order: Vec<_> = self.conninfo.hosts.iter().enumerate().collect();
        order.sort_by_key(|(index, _)| silent.is_some_and(|(_, silent)| *index <= silent));
        let mut failure = Error::TimedOut;
        for (index, host) in order {
            match tokio::time::timeout(self.conninfo.connect_timeout, Box::pin(self.connect_to(host))).await {
                Ok(Ok(client)) => return Ok(client),
                Ok(Err(error)) => failure = error,
                Err(_) => self.trouble.lock().silent_host = Some((Instant::now(), index)),
            }
        }
        Err(failure)
    }
}

impl managed::Manager for Connector {
    type Type = Client;
    type Error = Error;

    async fn create(&self) -> Result<Client> {
        if let Some((_, error)) = self.trouble.lock().failure.as_ref().filter(|(at, _)| at.elapsed() < PAUSE)
        {
            return Err(error.clone());
        }
        let client = self.connect().await;
        self.trouble.lock().failure = client.as_ref().err().map(|error| (Instant::now(), error.clone()));
        client
    }

    async fn recycle(&self, client: &mut Client, metrics: &Metrics) -> RecycleResult<Error> {
        if self.trouble.lock().loss.is_some_and(|loss| metrics.created < loss) {
            return Err(RecycleError::message("it is older than one that was lost"));
        }
        in_time(self.conninfo.connect_timeout, client.batch_execute(BEGIN)).await.map_err(|error| {
            self.trouble.lock().loss = Some(Instant::now());
            RecycleError::Backend(error)
        })
    }
}
