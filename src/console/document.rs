//! What every handler takes and gives: a posted form, the frame around a page, and the page that reports an error.

use std::borrow::Cow;

use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use axum::{Extension, Form};
use maud::{DOCTYPE, Markup, html};
use serde::de::DeserializeOwned;

use crate::system::metrics::{LookupKind, lookup_failed};

pub type Page = Result<Response, Trouble>;

/// Marks a page for visitors who are not logged in, so that the response sets the cookie that the page's form needs.
#[derive(Clone)]
pub struct HasForm;

/// A page that only says what went wrong.
#[derive(Clone)]
pub struct Trouble {
    status: StatusCode,
    text: Cow<'static, str>,
}

impl Trouble {
    pub fn new(status: StatusCode, text: impl Into<Cow<'static, str>>) -> Self {
        Self { status, text: text.into() }
    }

    /// `may_log_in` says whether the visitor's network lets them log in. Only then is there a link to their first page.
    pub fn page(self, may_log_in: bool) -> Response {
        let content =
            html! { p { (self.text) } @if may_log_in { p { a href="/start" { "Go to your first page" } } } };
        let title = self.status.canonical_reason().unwrap_or("Error");
        (self.status, document(title, None, &content)).into_response()
    }
}

pub fn incomplete() -> Trouble {
    Trouble::new(StatusCode::UNPROCESSABLE_ENTITY, "This form is incomplete.")
}

/// The fields of a form.
pub struct Posted<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Posted<T> {
    type Rejection = Trouble;

    async fn from_request(request: Request, state: &S) -> Result<Self, Trouble> {
        Form::from_request(request, state).await.map(|Form(form)| Self(form)).map_err(|_| incomplete())
    }
}

impl From<crate::database::Error> for Trouble {
    fn from(error: crate::database::Error) -> Self {
        lookup_failed(LookupKind::Spool, "console", error);
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The database cannot be reached. Nothing is lost; try again later.",
        )
    }
}

/// The response only carries the trouble to `around`, which knows the visitor and makes the page.
impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        (self.status, Extension(self)).into_response()
    }
}

pub(super) fn document(title: &str, navigation: Option<Markup>, content: &Markup) -> Html<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · sievegate" }
                link rel="stylesheet" href="/style.css";
            }
            body.with-menu[navigation.is_some()] {
                a.skip href="#main" { "Skip to the content" }
                header { strong { "sievegate" } @if let Some(navigation) = &navigation { (navigation) } }
                main #main .narrow[navigation.is_none()] { h1 { (title) } (content) }
            }
        }
    };
    Html(page.into_string())
}
