//! The routes for a monitoring system: `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::sync::watch;

use crate::service::Service;
use crate::spool::CopyState;
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, METRICS, lookup_failed};

type Shared = State<(Arc<Service>, watch::Receiver<bool>)>;

pub fn router(service: Arc<Service>, stop: watch::Receiver<bool>) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .with_state((service, stop))
}

async fn metrics(State((service, _)): Shared) -> impl IntoResponse {
    METRICS.spool_at_reserve.set(service.check_room().is_err().into());
    service.health.update_metrics();
    match service.stores.spool.totals().await {
        Ok(totals) => {
            for state in CopyState::LISTED {
                let count =
                    totals.copies.iter().find(|(other, _)| *other == state).map_or(0, |(_, count)| *count);
                METRICS.spool_copies.get_or_create(&[("state", state.name())]).set(count);
            }
            METRICS.spool_bytes.set(totals.bytes);
            METRICS
                .outbox_age
                .set(totals.oldest_outgoing.map_or(0, |oldest| Time::now().since(oldest).as_secs() as i64));
        }
        Err(error) => lookup_failed(LookupKind::Spool, "totals", error),
    }
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], METRICS.render())
}

/// Ready means that no message would be answered 451 for a reason of ours, and that the chores which mail
/// depends on get done. The lines after the first name every chore that fails.
async fn ready(State((service, stop)): Shared) -> (StatusCode, String) {
    let is_draining = *stop.borrow();
    let failures = service.health.failures();
    let trouble = match service.trouble_of_spool().await {
        _ if is_draining => "draining".into(),
        Some(trouble) => trouble,
        None if service.stores.outbox.relay_is_down() => "the relay is down".into(),
        None if service.health.is_unfit_for_mail() => "a chore keeps failing".into(),
        None => return (StatusCode::OK, format!("ready\n{failures}")),
    };
    (StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n{failures}"))
}
