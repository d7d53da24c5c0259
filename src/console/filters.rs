//! The editor for a user's Sieve scripts. What they have typed and not saved is kept as a draft when they leave it.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::document::{Page, Posted, Trouble, incomplete};
use super::message::find;
use super::navigation::{EDITOR, Question};
use super::page::{badge, filled, hidden, input, outcome, sentence, steps, textarea};
use super::rehearsal::{as_it_came, rehearse};
use super::roles::User;
use super::search::PAGE;
use super::shelf::own_mail;
use super::visit::{link, own_page};
use super::wording::{reason, subject};
use crate::policy::Draft;
use crate::scripts::Collection;
use crate::service::scripts::{ScriptError, UserScripts, check};
use crate::sieve::MAX_SIZE;
use crate::spool::Filter;
use crate::text::diagnostic::Location;
use crate::text::escape::clip;
use crate::text::file::lenient_text;
use crate::trace::Level;

const DRAFT: &str = "your script";
const EXAMPLE: &str =
    "require \"fileinto\";\n\nif header :contains \"Subject\" \"invoice\" {\n    fileinto \"Bills\";\n}\n";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Editor {
    name: String,
    /// The name that the script had when the editor was opened.
    opened: Option<String>,
    script: String,
    /// The id of a retained message to try the script on.
    message: String,
    action: String,
    /// The page to which the user is leaving.
    go: String,
}

impl Editor {
    fn name(&self) -> &str {
        self.name.trim()
    }
}

fn scripts(user: &User) -> UserScripts<'_> {
    UserScripts {
        policy: &user.policy,
        owner: &user.account.mailbox,
        actor: user.actor(),
        audit: user.stores().audit(),
    }
}

/// A fault, with the line that it is about.
pub fn complaint(fault: &ScriptError) -> Markup {
    html! {
        (outcome(&Err(sentence(fault))))
        @if let ScriptError::Invalid(error) = fault {
            @let (text, column) = (&error.place.text, error.place.column.saturating_sub(1) as usize);
            @let (before, rest) = text.split_at(text.char_indices().nth(column).map_or(text.len(), |(at, _)| at));
            pre { (error.place.location.line) " | " (before) mark { (rest) " " } }
        }
    }
}

/// The sentence `done`, and one for each warning about a script that was saved.
pub fn saved(done: &str, warnings: &[String]) -> String {
    warnings.iter().fold(done.to_owned(), |text, warning| format!("{text} {}", sentence(warning)))
}

/// The text that the editor starts with for the script `name`, unless there is a draft.
fn stored_text(collection: &Collection, name: &str) -> String {
    collection.scripts.get(name).map_or(EXAMPLE.into(), |text| lenient_text(text).into())
}

/// Keeps what is in the editor as a draft if it differs from the stored script, and says whether it does.
async fn keep_draft(user: &User, editor: &Editor) -> Result<bool, Trouble> {
    let stored = stored_text(&scripts(user).collection().await.unwrap_or_default(), editor.name());
    let differs = !stored.trim().lines().eq(editor.script.trim().lines());
    let draft = differs.then(|| clip(&editor.script, 2 * MAX_SIZE).into());
    let name = if editor.name().is_empty() { "main" } else { clip(editor.name(), 512) };
    user.stores().drafts().set(user.name(), name.into(), draft).await?;
    Ok(differs)
}

async fn page(user: &User, editor: &Editor, collection: &Collection, report: Markup) -> Page {
    // What the user typed must come back even while the database is down.
    let samples =
        user.stores().spool.list(Filter { limit: PAGE as i64, ..own_mail(user) }).await.unwrap_or_default();
    let drafts = user.stores().drafts().of(user.name()).await.unwrap_or_default();
    let has_draft = |name: &str| drafts.iter().any(|(own, _)| own == name);
    let unsaved_names =
        drafts.iter().map(|(name, _)| name).filter(|name| !collection.scripts.contains_key(*name));
    let is_active = collection.active() == Some(editor.name());
    let content = html! {
        @if collection.active().is_none() { p.hint { "No script of yours is in use." } }
        form id=(EDITOR) method="post" action="/filters" {
            (user.tokens()) (hidden("opened", editor.opened.as_ref().unwrap_or(&editor.name)))
            div.tabs { @for name in collection.scripts.keys().chain(unsaved_names) {
                button.quiet name="go" value=(link("/filters", &[("name", name)])) aria-current=[(name == editor.name()).then_some("true")] {
                    (name) @if collection.active() == Some(name) { " " (badge("active")) } @if has_draft(name) { " " (badge("unsaved")) }
                }
            } }
            (report)
            div.narrow { (input("Name", "name", &editor.name)) }
            (textarea("Script", "script", &editor.script))
            p {
                button name="action" value="use" { "Save and use" }
                @if is_active { button.quiet name="action" value="off" { "Turn off" } } @else { button.quiet name="action" value="save" { "Save only" } }
                @if has_draft(editor.name()) { button.quiet name="action" value="forget" { "Drop the unsaved changes" } }
                @if !is_active && collection.scripts.contains_key(editor.name()) { button.danger name="action" value="ask-delete" { "Delete" } }
            }
            @if !samples.is_empty() {
                div.row {
                    label { "Try it on a discarded message" select name="message" {
                        @for copy in &samples { option value=(copy.id) selected[copy.id.as_str() == editor.message] { (subject(&copy.subject)) } }
                    } }
                    button.quiet name="action" value="try" { "Try" }
                }
            }
        }
    };
    user.editor_page("Filters", content, "check")
}

pub async fn show(user: User) -> Page {
    let why = "Your scripts cannot be reached now. Try again later.";
    let collection =
        scripts(&user).collection().await.map_err(|_| Trouble::new(StatusCode::SERVICE_UNAVAILABLE, why))?;
    let drafts = user.stores().drafts().of(user.name()).await?;
    let usual = drafts.first().map(|(name, _)| &**name).or(collection.active()).unwrap_or("main");
    let name = filled(&user.parameter("name")).unwrap_or_else(|| usual.into());
    let (script, report) = match drafts.into_iter().find(|(own, _)| *own == name) {
        Some((_, draft)) => {
            (draft, html! { p.hint { "This is what you last typed. It is not saved, and not in use." } })
        }
        None => (stored_text(&collection, &name), html! {}),
    };
    page(&user, &Editor { name, script, ..Editor::default() }, &collection, report).await
}

/// Runs the whole policy on the message, with the draft as the user's script, and changes nothing.
async fn try_out(user: &User, editor: &Editor) -> Result<Markup, Trouble> {
    if let Err(fault) = check(&user.policy, editor.script.as_bytes()) {
        return Ok(complaint(&fault));
    }
    let copy = find(user, &editor.message).await?;
    if copy.owner != user.name() {
        return Err(incomplete());
    }
    let (given, message) = as_it_came(user, &copy).await?;
    let draft = Draft {
        level: Level::User,
        owner: Some(user.name()),
        name: DRAFT.into(),
        text: editor.script.clone(),
    };
    let report = match rehearse(user, &given, &message, Some(draft)).await {
        Ok(report) => report,
        Err(why) => return Ok(outcome(&Err(sentence(why)))),
    };
    let own = report.recipients.iter().find(|recipient| recipient.mailbox == user.name());
    let is_of_draft = |at: Option<&Location>| at.is_some_and(|at| &*at.file == DRAFT);
    let trace: Vec<_> = report.steps().filter(|step| is_of_draft(step.at.as_ref())).cloned().collect();
    Ok(html! {
        p.good role="status" {
            "Not saved. This message would get: " (badge(own.map_or("keep", |own| own.verdict.name())))
            @for delivery in own.iter().flat_map(|own| &own.deliveries) { " to " (delivery.to) }
            @for folder in own.iter().flat_map(|own| &own.folders) { ", in " (folder) }
            @if let Some(own) = own.filter(|own| !is_of_draft(own.at.as_ref())) {
                small { (reason(own.rule.name(), "", true)) }
            }
        }
        (steps(&trace))
    })
}

async fn save(user: &User, editor: &mut Editor) -> Result<Markup, ScriptError> {
    let (scripts, opened) = (scripts(user), editor.opened.take());
    let name = editor.name();
    if opened.is_some_and(|opened| opened.trim() != name)
        && scripts.collection().await?.scripts.contains_key(name)
    {
        let warning = format!(
            "Not saved: you already have a script called {name}. Choose another name, or save again to replace it."
        );
        return Ok(outcome(&Err(warning)));
    }
    let warnings = scripts.put(name, editor.script.as_bytes()).await?;
    if editor.action == "use" {
        scripts.activate(Some(name)).await?;
    }
    Ok(outcome(&Ok(saved(if editor.action == "use" { "Saved, and in use." } else { "Saved." }, &warnings))))
}

pub async fn act(user: User, Posted(mut editor): Posted<Editor>) -> Page {
    if let Some(target) = own_page(&editor.go) {
        let is_kept = keep_draft(&user, &editor).await? && !target.starts_with("/filters");
        return Ok(
            Redirect::to(&link(target, &[("done", if is_kept { "draft" } else { "" })])).into_response()
        );
    }
    let (scripts, name) = (scripts(&user), editor.name().to_owned());
    let way_back = link("/filters", &[("name", &name)]);
    let done = |text: &str| outcome(&Ok(text.into()));
    let report = match &*editor.action {
        "ask-delete" => {
            keep_draft(&user, &editor).await?;
            let title = format!("Delete the script {name}?");
            let fields = [("action", "delete"), ("name", &name), ("script", &editor.script)];
            return user.confirm(Question::before_deleting(&title, &way_back), &fields);
        }
        "forget" => {
            user.stores().drafts().set(user.name(), name, None).await?;
            return Ok(Redirect::to(&way_back).into_response());
        }
        "try" => Ok(try_out(&user, &editor).await?),
        "check" => check(&user.policy, editor.script.as_bytes())
            .map(|warnings| done(&saved("The script has no errors. It is not saved yet.", &warnings))),
        "off" => scripts.activate(None).await.map(|()| done("Your filter is off.")),
        "delete" => scripts.delete(&name).await.map(|()| done("Deleted.")),
        _ => save(&user, &mut editor).await,
    };
    // The page shows what was typed, so a draft that cannot be kept is not lost yet.
    if editor.action == "delete" && report.is_ok() {
        let _ = user.stores().drafts().set(user.name(), name, None).await;
    } else {
        let _ = keep_draft(&user, &editor).await;
    }
    let collection = scripts.collection().await.unwrap_or_default();
    page(&user, &editor, &collection, report.unwrap_or_else(|fault| complaint(&fault))).await
}
