//! Checks each posted form before its handler sees it, and has it carried out once and to its end.
//!
//! On a double click the browser gives up its first request and sends the form again. So a handler runs in a task of its
//! own, which goes on when the browser has gone, and the same form from the same page gets the first one's response.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, response};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use super::document::{Page, Trouble};
use super::resume;
use super::roles::LoggedOut;
use super::visit::{Visit, field_of};
use crate::text::hex::digest;

/// URL encoding can triple the size of a script or a message.
const LARGEST_FORM: usize = 8 << 20;
const LARGEST_FORM_OF_A_STRANGER: usize = 16 << 10;
/// The most responses that are remembered.
const MOST_REMEMBERED: usize = 200;
/// The response to a larger form is not remembered.
const LARGEST_REMEMBERED: usize = 256 << 10;
/// How long a response is remembered.
const MEMORY: Duration = Duration::from_secs(30);

/// `None` if the handler has crashed.
type Answer = Shared<BoxFuture<'static, Option<(response::Parts, Bytes)>>>;

#[derive(Clone, Default)]
pub struct RecentPosts(Arc<Mutex<LinkedHashMap<String, (Instant, Answer)>>>);

/// Whether the browser says that one of our own pages sent the request. `None` if it does not say.
fn is_from_our_page(headers: &HeaderMap) -> Option<bool> {
    if let Some(site) = headers.get("sec-fetch-site") {
        return Some(site == "same-origin");
    }
    // A proxy may have changed Host, so only a match tells something.
    let (_, origin) = headers.get("origin")?.to_str().ok()?.split_once("://")?;
    (*headers.get("host")? == *origin).then_some(true)
}

fn start(request: Request, next: Next) -> Answer {
    let task = tokio::spawn(async move {
        let (parts, body) = next.run(request).await.into_parts();
        Some((parts, to_bytes(body, usize::MAX).await.ok()?))
    });
    task.map(|ended| ended.ok().flatten()).boxed().shared()
}

impl RecentPosts {
    pub async fn handle(&self, visit: &Visit, request: Request, next: Next) -> Page {
        let is_small = visit.is_for_strangers() && visit.path != resume::PATH;
        let (parts, body) = request.into_parts();
        let form = to_bytes(body, if is_small { LARGEST_FORM_OF_A_STRANGER } else { LARGEST_FORM }).await;
        let form =
            form.map_err(|_| Trouble::new(StatusCode::PAYLOAD_TOO_LARGE, "This form is too large."))?;
        let has_token = visit.is_own_token(&field_of(&form, "csrf"));
        if !is_from_our_page(&parts.headers).unwrap_or(has_token) {
            let why = "This form has expired. Go back, reload the page and try again.";
            return Err(Trouble::new(StatusCode::FORBIDDEN, why));
        } else if !has_token && !visit.is_for_strangers() {
            // The page was made for another login, which may have been somebody else's.
            return resume::offer(visit, &form).await;
        }
        let request = Request::from_parts(parts, Body::from(form.clone()));
        let answer = self.answer(visit, &form, || start(request, next)).await;
        let (parts, body) =
            answer.ok_or_else(|| Trouble::new(StatusCode::INTERNAL_SERVER_ERROR, "Try again."))?;
        if parts.extensions.get::<LoggedOut>().is_some() && visit.path != "/logout" {
            return resume::offer(visit, &form).await;
        }
        Ok(Response::from_parts(parts, body.into()))
    }

    fn answer(&self, visit: &Visit, form: &[u8], start: impl FnOnce() -> Answer) -> Answer {
        if form.len() > LARGEST_REMEMBERED || field_of(form, "once").is_empty() {
            return start();
        }
        let key = digest(&format!("{} {} {}", visit.token, visit.here(), String::from_utf8_lossy(form)));
        let mut recent = self.0.lock();
        while recent.len() >= MOST_REMEMBERED
            || recent.front().is_some_and(|(_, (sent, _))| sent.elapsed() > MEMORY)
        {
            recent.pop_front();
        }
        if let Some((_, answer)) = recent.get(&key) {
            return answer.clone();
        }
        let answer = start();
        recent.insert(key, (Instant::now(), answer.clone()));
        answer
    }
}
