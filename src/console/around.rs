//! What is done around every request: the check of its subnet before, and the defences of its response after.

use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::StatusCode;
use axum::http::header::{self, HeaderValue};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::document::{HasForm, Trouble};
use super::listener::Ends;
use super::posts::RecentPosts;
use super::visit::{Area, Visit};
use crate::service::Service;

pub async fn around(
    State((service, posts)): State<(Arc<Service>, RecentPosts)>,
    ConnectInfo(ends): ConnectInfo<Ends>,
    mut request: Request,
    next: Next,
) -> Response {
    let visit = Visit::of(service, ends, &request);
    request.extensions_mut().insert(visit.clone());
    let mut response = if !is_allowed(&visit) {
        Trouble::new(StatusCode::FORBIDDEN, "This page cannot be reached from your network.").into_response()
    } else if request.method() == "POST" {
        posts.handle(&visit, request, next).await.into_response()
    } else {
        next.run(request).await
    };
    if let Some(trouble) = response.extensions_mut().remove::<Trouble>() {
        response = trouble.page(visit.may_enter(Area::User) || visit.may_enter(Area::Admin));
    }
    if visit.is_nonce_new && response.extensions().get::<HasForm>().is_some() {
        response = visit.with_cookie("form", &visit.nonce, response);
    }
    add_defences(&visit, &mut response);
    response
}

fn is_allowed(visit: &Visit) -> bool {
    match visit.path.split('/').nth(1).unwrap_or_default() {
        "style.css" => true,
        "admin" => visit.may_enter(Area::Admin),
        "confirm" | "release" | "digest" => visit.may_enter(Area::Confirmation),
        "start" | "login" | "logout" | "password" | "lists" | "mail" => {
            visit.may_enter(Area::User) || visit.may_enter(Area::Admin)
        }
        _ => visit.may_enter(Area::User),
    }
}

fn add_defences(visit: &Visit, response: &mut Response) {
    let ancestors: Vec<&str> = visit.settings.frame_ancestors.iter().map(|site| &*site.0).collect();
    let mut policy = "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'".to_owned();
    let frame_options = if ancestors.contains(&"all") {
        None
    } else if ancestors.is_empty() {
        policy += "; frame-ancestors 'none'";
        Some("DENY")
    } else {
        policy += &format!("; frame-ancestors 'self' {}", ancestors.join(" "));
        Some("SAMEORIGIN")
    };
    let headers = response.headers_mut();
    if let Ok(policy) = policy.parse() {
        headers.insert(header::CONTENT_SECURITY_POLICY, policy);
    }
    if let Some(frame_options) = frame_options {
        headers.insert(header::X_FRAME_OPTIONS, HeaderValue::from_static(frame_options));
    }
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if visit.ends.has_tls {
        headers.insert(header::STRICT_TRANSPORT_SECURITY, HeaderValue::from_static("max-age=31536000"));
    }
}
