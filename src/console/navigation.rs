//! The menu, and the pages of somebody who is logged in.

use axum::response::IntoResponse;
use maud::{Markup, html};

use super::document::{Page, document};
use super::page::{Outcome, hidden, outcome};
use super::roles::User;
use super::visit::Area;

/// The id of a form whose typing is kept when its user leaves by the menu.
pub const EDITOR: &str = "editor";

struct Group {
    name: &'static str,
    /// The path and the name of each page.
    pages: Vec<(&'static str, &'static str)>,
}

/// What an action that ends in a redirect has done, by the word that it puts in `done`.
fn what_was_done(word: &str) -> &'static str {
    match word {
        "password" => "Your password is changed, and your other logins have ended.",
        "lifted" => "The block is lifted.",
        "resumed" => "The suspension is lifted, so that login can send again.",
        "draft" => "Your unsaved script is kept under Filters. It is not in use.",
        _ => "",
    }
}

impl User {
    /// Whether the menu shows the Lists page. This grants nothing: each ticket says who may answer it.
    fn is_moderator(&self) -> bool {
        let is_user = |address| self.policy.site.mailbox(address).key() == self.name();
        self.is_admin()
            || !self.names_as_moderator.is_empty()
            || self.policy.lists.each().iter().any(|list| list.moderators("moderators").iter().any(is_user))
    }

    fn groups(&self) -> Vec<Group> {
        let (is_admin, is_manager, is_user) =
            (self.is_admin(), self.is_manager(), self.may_enter(Area::User));
        let is_tracking = self.policy.config.tracking.is_some();
        let group = |name, pages: &[(&'static str, &'static str, bool)]| Group {
            name,
            pages: pages
                .iter()
                .filter(|(.., is_shown)| *is_shown)
                .map(|&(path, name, _)| (path, name))
                .collect(),
        };
        let mut groups = vec![
            group(
                "Mail",
                &[
                    ("/admin", "Overview", is_admin),
                    ("/admin/mail", "All mail", is_manager),
                    ("/admin/history", "Tracking", is_manager && is_tracking),
                    ("/admin/outbox", "Outbox", is_admin),
                    ("/lists", "Lists", self.is_moderator()),
                ],
            ),
            group(
                "People",
                &[
                    ("/admin/accounts", "Accounts", is_manager),
                    ("/admin/domains", "Domains", is_manager),
                    ("/admin/audit", "Who did what", is_manager),
                ],
            ),
            group(
                "Policy",
                &[
                    ("/admin/why", "Why?", is_admin),
                    ("/admin/clients", "Clients", is_admin),
                    ("/admin/cluster", "Cluster", is_admin && self.stores().is_shared),
                ],
            ),
            group(
                "Mine",
                &[
                    ("/", "My mail", is_user),
                    ("/history", "History", is_user && is_tracking),
                    ("/rules", "Rules", is_user),
                    ("/away", "Out of office", is_user),
                    ("/filters", "Filters", is_user && self.policy.scripts.library.collections.can_store()),
                    ("/password", "Password", self.account.changed.is_some()),
                ],
            ),
        ];
        groups.retain(|group| !group.pages.is_empty());
        groups
    }

    /// `entry` makes the link or the button for one page, from its path and its name. `first` comes before the menu.
    fn framed(
        &self,
        title: &str,
        content: Markup,
        entry: impl Fn(&str, &str) -> Markup,
        first: Markup,
    ) -> Page {
        let navigation = html! {
            (first)
            nav aria-label="Pages" {
                @for group in self.groups() {
                    div role="group" aria-label=(group.name) {
                        span { (group.name) } @for (path, name) in group.pages { (entry(path, name)) }
                    }
                }
            }
            (self.form("/logout", html! { button.quiet title=(self.name()) { "Log out" } }))
        };
        let done = outcome(&Ok(what_was_done(&self.parameter("done")).into()));
        Ok(document(title, Some(navigation), &html! { (done) (content) }).into_response())
    }

    pub fn page(&self, title: &str, content: Markup) -> Page {
        let entry = |path: &str, name: &str| html! { a href=(path) aria-current=[(self.path == path).then_some("page")] { (name) } };
        self.framed(title, content, entry, html! {})
    }

    /// A page that only says what came of an action, and leads back to the list at `back`.
    pub fn outcome_page(&self, title: &str, result: &Outcome, back: &str) -> Page {
        self.page(title, html! { (outcome(result)) p { a href=(back) { "Back to the list" } } })
    }

    /// A page with the form [`EDITOR`]. Each entry of the menu posts that form, with its path in the field `go`. Enter in
    /// one of the form's fields posts it with `default_action`.
    pub fn editor_page(&self, title: &str, content: Markup, default_action: &str) -> Page {
        let entry = |path: &str, name: &str| {
            html! { button form=(EDITOR) name="go" value=(path) aria-current=[(self.path == path).then_some("page")] { (name) } }
        };
        let default_button = html! { button hidden form=(EDITOR) name="action" value=(default_action) {} };
        self.framed(title, content, entry, default_button)
    }

    /// Asks before something that cannot be undone. The button sends `fields` to this page.
    pub fn confirm(&self, question: Question<'_>, fields: &[(&str, &str)]) -> Page {
        let form = html! {
            @for (name, value) in fields { (hidden(name, value)) }
            button.danger { (question.yes) }
            a href=(question.way_back) { "No, go back" }
        };
        self.page(
            question.title,
            html! { (question.details) p { "This cannot be undone." } (self.form(&self.path, form)) },
        )
    }
}

pub struct Question<'a> {
    pub title: &'a str,
    pub details: Markup,
    /// The words on the button.
    pub yes: &'a str,
    pub way_back: &'a str,
}

impl<'a> Question<'a> {
    pub fn before_deleting(title: &'a str, way_back: &'a str) -> Self {
        Self { title, details: html! {}, yes: "Yes, for good", way_back }
    }
}
