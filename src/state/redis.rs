//! Facts that a cluster shares. Each operation is one call of a script, and so atomic.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue, IntoConnectionInfo,
    RedisError, RedisResult, Script, ScriptInvocation, TlsCertificates,
};

use super::{Count, Fact, Greylisting, Operation, Quota, Space};
use crate::config::{Config, Secret};
use crate::system::clock::Time;
use crate::system::faults;
use crate::system::metrics::{LookupKind, count_lookup_failure, lookup_failed};
use crate::text::file::Loader;

/// The number is the version of the stored format.
const PREFIX: &str = "sievegate:1";
const TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_secs(1);
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("operation.lua")));

const NO_CLUSTER: &str =
    "this is a Redis Cluster, which sievegate does not use; name a single server, or Sentinel";

#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error("{0}")]
    Down(String),
    /// Redis refuses writes because it is full, is a replica, or cannot save. Reads still work.
    #[error("it takes no writes: {0}")]
    NoWrites(String),
}

impl Trouble {
    fn of(error: RedisError) -> Self {
        // Before Redis 7, the code of an error in a script stands only in its text.
        let text = format!("{} {error}", error.code().unwrap_or_default());
        let has_code = |codes: &[&str]| text.split([' ', '-', ':', '"']).any(|word| codes.contains(&word));
        if has_code(&["OOM", "READONLY", "MISCONF", "NOREPLICAS"]) {
            Self::NoWrites(error.to_string())
        } else if has_code(&["MOVED", "ASK", "CLUSTERDOWN"]) {
            Self::Down(NO_CLUSTER.into())
        } else {
            Self::Down(error.to_string())
        }
    }
}

#[derive(Default)]
struct Link {
    connection: Option<MultiplexedConnection>,
    /// While Redis is down: when a connection was last tried, and why that failed.
    outage: Option<(Instant, String)>,
    /// While Redis refuses writes: when we last dropped the connection to look for a server that takes them.
    refused_write: Option<Instant>,
}

impl Link {
    /// Records the result of a call. Only a change in the health of Redis is logged.
    fn note(&mut self, trouble: Option<&Trouble>, connection: Option<MultiplexedConnection>) {
        let was_down = self.outage.take().is_some();
        self.connection = connection;
        match trouble {
            Some(Trouble::Down(why)) => {
                if !was_down {
                    lookup_failed(
                        LookupKind::Redis,
                        "Redis is down, and this node goes on with its own state",
                        why,
                    );
                }
                (self.connection, self.outage) = (None, Some((Instant::now(), why.clone())));
            }
            // The master may have become a replica, so drop the connection. The next call then finds the new master.
            Some(Trouble::NoWrites(why)) if self.refused_write.is_none_or(|at| at.elapsed() > PAUSE) => {
                if self.refused_write.replace(Instant::now()).is_none() {
                    lookup_failed(
                        LookupKind::Redis,
                        "Redis takes no writes, and this node keeps its changes to itself",
                        why,
                    );
                }
                self.connection = None;
            }
            Some(Trouble::NoWrites(_)) => count_lookup_failure(LookupKind::Redis),
            None if was_down => tracing::info!("Redis is back"),
            None => {}
        }
    }
}

pub struct Redis {
    server: ConnectionInfo,
    sentinels: Vec<ConnectionInfo>,
    authority: Option<Vec<u8>>,
    link: Mutex<Link>,
}

/// A duration in milliseconds for the script, capped so that Lua's doubles hold it exactly.
fn millis(duration: Duration) -> String {
    duration.as_millis().min(1 << 50).to_string()
}

fn arguments(operation: &Operation) -> Vec<String> {
    let flag = |is_on: bool| u8::from(is_on).to_string();
    match operation {
        Operation::Get => vec!["get".into()],
        Operation::Remove => vec!["remove".into()],
        Operation::Set { text, lifetime } => vec!["set".into(), text.clone(), millis(*lifetime)],
        Operation::Add { delta, lifetime } => vec!["add".into(), delta.to_string(), millis(*lifetime)],
        Operation::Throttle { quota: Quota { amount, period, penalize, in_steps }, count } => {
            vec![
                "throttle".into(),
                amount.to_string(),
                millis(*period),
                count.delta().to_string(),
                flag(*penalize),
                flag(*in_steps),
            ]
        }
        Operation::Greylist(Greylisting { block, resubmit, inactivity }) => {
            vec!["greylist".into(), millis(*block), millis(*resubmit), millis(*inactivity)]
        }
    }
}

impl Redis {
    /// Reads the settings for Redis, without connecting yet. `None` if Redis is not configured or its URL is bad.
    pub fn load(config: &Config, loader: &mut Loader) -> Option<Self> {
        let section = config.cluster.as_ref()?;
        let authority =
            config.read(section.ca_file.as_ref(), 4 << 20, loader).map(|file| file.text.into_bytes());
        let mut parse = |key, url: &Secret| {
            let error = |_| {
                config
                    .place(&["cluster", key])
                    .error("this is not a Redis URL", "write it as redis://:PASSWORD@HOST/, with %2F for a slash in the password, or use [secrets]")
            };
            loader.report.take(as_redis_cli_reads(&url.0).into_connection_info().map_err(error))
        };
        let sentinels = section.sentinels.iter().filter_map(|url| parse("sentinels", url)).collect();
        Some(Self {
            server: parse("redis", section.redis.as_ref()?)?,
            sentinels,
            authority,
            link: Mutex::default(),
        })
    }

    async fn connect_to(&self, server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let client = match server.addr() {
            ConnectionAddr::TcpTls { .. } => Client::build_with_tls(
                server,
                TlsCertificates { client_tls: None, root_cert: self.authority.clone() },
            )?,
            _ => Client::open(server)?,
        };
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        client.get_multiplexed_async_connection_with_config(&options).await
    }

    /// Asks a sentinel for the master's address, and connects there. With sentinels, the host in the `redis` URL is the
    /// name under which they know the master.
    async fn ask_sentinel(&self, sentinel: &ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let mut address = self.server.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut address {
            let mut question = redis::cmd("SENTINEL");
            question.arg("get-master-addr-by-name").arg(&*host);
            (*host, *port) = question.query_async(&mut self.connect_to(sentinel.clone()).await?).await?;
        }
        self.connect_to(self.server.clone().set_addr(address)).await
    }

    async fn connect(&self) -> RedisResult<MultiplexedConnection> {
        let Some((last, others)) = self.sentinels.split_last() else {
            return self.connect_to(self.server.clone()).await;
        };
        for sentinel in others {
            if let Ok(connection) = self.ask_sentinel(sentinel).await {
                return Ok(connection);
            }
        }
        self.ask_sentinel(last).await
    }

    /// Runs the script on the `known` connection. Redis may have closed an idle connection, so after a failure of that
    /// connection the script is tried once more on a new one.
    async fn invoke<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
        known: Option<MultiplexedConnection>,
    ) -> RedisResult<(RedisResult<T>, MultiplexedConnection)> {
        if let Some(mut connection) = known {
            match call.invoke_async(&mut connection).await {
                Err(error) if error.is_io_error() || error.is_connection_dropped() => {}
                answer => return Ok((answer, connection)),
            }
        }
        let mut connection = self.connect().await?;
        Ok((call.invoke_async(&mut connection).await, connection))
    }

    /// Calls the script. While Redis is down, one caller a second waits for a new attempt, and the others fail at once.
    async fn call<T: FromRedisValue>(
        &self,
        space: &Space,
        key: &str,
        now: Time,
        arguments: Vec<String>,
    ) -> Result<T, Trouble> {
        let known = {
            let mut link = self.link.lock();
            if let Some((tried, why)) = &mut link.outage {
                if tried.elapsed() < PAUSE {
                    count_lookup_failure(LookupKind::Redis);
                    return Err(Trouble::Down(why.clone()));
                }
                *tried = Instant::now() + 4 * TIMEOUT;
            }
            link.connection.clone()
        };
        let mut call = SCRIPT.key(format!("{PREFIX}:{{{}}}", space.name));
        call.arg(key).arg(now.0).arg(space.capacity).arg(arguments);
        let invoke = async {
            faults::strike("Redis")?;
            self.invoke(&call, known).await
        };
        let (answer, connection) = match Box::pin(invoke).await {
            Ok((answer, connection)) => (answer.map_err(Trouble::of), Some(connection)),
            Err(error) => (Err(Trouble::of(error)), None),
        };
        self.link.lock().note(answer.as_ref().err(), connection);
        answer
    }

    pub(super) async fn apply(
        &self,
        space: &Space,
        key: &str,
        operation: &Operation,
        now: Time,
    ) -> Result<Option<String>, Trouble> {
        let answer: Option<String> = self.call(space, key, now, arguments(operation)).await?;
        let has_written = match operation {
            Operation::Get | Operation::Remove => false,
            Operation::Throttle { count, .. } => *count == Count::Use && answer.is_none(),
            Operation::Set { .. } | Operation::Add { .. } | Operation::Greylist(_) => true,
        };
        if has_written && self.link.lock().refused_write.take().is_some() {
            tracing::info!("Redis takes writes again");
        }
        Ok(answer)
    }

    pub(super) fn refuses_writes(&self) -> bool {
        self.link.lock().refused_write.is_some()
    }

    pub(super) async fn fact(&self, space: &Space, key: &str, now: Time) -> Result<Option<Fact>, Trouble> {
        let mut rows: Vec<Row> = self.call(space, key, now, vec!["peek".into()]).await?;
        Ok(rows.pop().map(|row| fact_of(row).1))
    }

    /// Reads all facts of a space a page at a time, so that Redis can serve other clients in between.
    pub(super) async fn facts(&self, space: &Space, now: Time) -> Result<Vec<(String, Fact)>, Trouble> {
        let (mut facts, mut cursor) = (BTreeMap::new(), "0".to_owned());
        loop {
            let rows: Vec<Row>;
            (cursor, rows) = self.call(space, &cursor, now, vec!["page".into()]).await?;
            facts.extend(rows.into_iter().map(fact_of));
            if cursor == "0" {
                return Ok(facts.into_iter().collect());
            }
        }
    }

    /// Tests that Redis takes a write, as it must when mail comes, and that it is not a Redis Cluster.
    pub async fn probe(&self) -> Result<(), Trouble> {
        let mut connection = self.connect().await.map_err(Trouble::of)?;
        let about = redis::cmd("INFO").arg("cluster").query_async::<String>(&mut connection).await;
        if about.is_ok_and(|about| about.contains("cluster_enabled:1")) {
            return Err(Trouble::Down(NO_CLUSTER.into()));
        }
        let write = Operation::Set { text: String::new(), lifetime: TIMEOUT };
        self.apply(&Space::durable("probe", 1), "", &write, Time::now()).await.map(drop)
    }
}

/// A key, and the text, level, `since` and `expires` of its fact, as the script gives them.
type Row = (String, String, f64, i64, i64);

fn fact_of((key, text, level, since, expires): Row) -> (String, Fact) {
    (key, Fact { text, level, since: Time(since), expires: Time(expires) })
}

/// Rewrites `redis://secret@host` as `redis://:secret@host`, because redis-cli reads a login without a colon as the
/// password.
fn as_redis_cli_reads(url: &str) -> String {
    match url.split_once("://") {
        Some((scheme, rest))
            if rest.split_once('@').is_some_and(|(login, _)| !login.contains([':', '/'])) =>
        {
            format!("{scheme}://:{rest}")
        }
        _ => url.into(),
    }
}
