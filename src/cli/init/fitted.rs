//! `init --from postfix:FOLDER`: the starter set-up, fitted to this host. It changes nothing of Postfix's.
//!
//! All that it prints on standard output is a shell script, which makes the changes that `connect` would make.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};

use super::choices::{Choices, MILTER_PORT, NOTICE_PORT, RELAY_PORT};
use super::ownership::{make_folder, service_user, state_folder, write_secret};
use super::report::{self, LeftBehind, toml_value};
use super::restrictions;
use super::starter::{self, Files};
use crate::cli::host::dovecot::Dovecot;
use crate::cli::host::files::try_tables;
use crate::cli::host::mta::Mta;
use crate::cli::host::user::current_name;
use crate::cli::plan::{self, Plan, quoted};
use crate::cli::setup::load_config;
use crate::config::PostfixSettings;
use crate::directory::postfix::Postfix;
use crate::outbox::folder_key::FolderKey;
use crate::text::escape::Escaped;

const CONFIG: &str = "sievegate.toml";
const KEY_FILE: &str = "folder.key";
const TESTS: &str = include_str!("tests.toml");
const EXAMPLE_SCRIPT: &str = "sieve/users/ann@example.org.sieve";
/// Starter files that are not written. The example user's script could apply to a real Ann, and the printed commands
/// replace the MTA's configuration snippets.
const LEFT_OUT: [&str; 4] = [EXAMPLE_SCRIPT, "postfix/main.cf", "postfix/master.cf", "sendmail/sievegate.m4"];

pub async fn init(folder: &Path, postfix_folder: &Path, user: Option<&str>) -> Result<bool> {
    let main = postfix_folder.join("main.cf");
    ensure!(
        main.exists(),
        "there is no {}; name the folder that `postconf config_directory` prints",
        main.display()
    );
    let settings = PostfixSettings::read(postfix_folder)
        .map_err(|why| anyhow!("cannot read Postfix's settings: {why}"))?;
    if let Some(obstacle) = plan::obstacles(&settings).first() {
        bail!(
            "nothing was written, since sievegate cannot be connected to this Postfix: {}",
            Escaped(obstacle.to_string())
        );
    }
    let (folder, user) = (std::path::absolute(folder)?, service_user(user)?);
    let postfix = Postfix::new(Arc::new(settings));
    let choices = Choices::for_host(&postfix).await?;
    let state_dir = state_folder(&folder);

    let (mut files, mut left) = (files(&choices, &postfix.settings, state_dir), LeftBehind::default());
    let section = restrictions::import(&postfix.settings, &mut files, &mut left);
    files.entry(CONFIG.into()).or_default().push_str(&section);
    starter::write(&folder, &files, |name| is_untouched(&folder, name))?;
    if is_untouched(&folder, EXAMPLE_SCRIPT) {
        fs::remove_file(folder.join(EXAMPLE_SCRIPT))?;
    }
    make_folder(&folder.join(state_dir), user.as_ref())?;
    make_folder(&folder.join("sieve/users"), user.as_ref())?;

    // An existing key is kept, since Dovecot's script may already hold it.
    if choices.no_header_because.is_none() && !folder.join(KEY_FILE).exists() {
        write_secret(&folder.join(KEY_FILE), FolderKey::random().as_str(), user.as_ref())?;
    }
    let config = folder.join(CONFIG);
    let plan = plan_for(&config, &postfix.settings)?;

    let has_report = !section.is_empty() || !left.is_empty();
    if has_report {
        left.write(&folder)?;
    }

    if let Some(user) = &user {
        user.assume()?;
    }
    let mut troubles: Vec<_> = try_tables(&postfix).await.broken.iter().map(ToString::to_string).collect();
    if let Err(error) = fs::File::open(&config) {
        troubles.push(format!(
            "{} cannot read {} ({error}); choose a folder that it can enter",
            current_name(),
            config.display()
        ));
    }
    troubles.extend(plan.steps.iter().filter(|step| step.is_obstacle()).map(ToString::to_string));
    introduce(&config, &choices, &postfix.settings)?;
    if has_report {
        say!(
            "# Read {} for what became of main.cf's restrictions.",
            Escaped(folder.join(report::FILE).display().to_string())
        )?;
    }
    let config = Escaped(quoted(&config.to_string_lossy()));
    say!("# Next, start the server, as {}: sievegate --config {config} serve", Escaped(current_name()))?;
    say!("# Then connect it, as root: sievegate --config {config} connect")?;
    say!(
        "# That makes the changes below, and undoes them if one fails. They are a script that root can run instead."
    )?;
    say!("{}", plan.script())?;
    say!("# Then check it all: sievegate --config {config} doctor")?;
    troubles.iter().for_each(|trouble| eprintln!("sievegate: {}", Escaped(trouble)));
    Ok(troubles.is_empty())
}

fn plan_for(config: &Path, postfix: &Arc<PostfixSettings>) -> Result<Plan> {
    let config = load_config(config)?;
    let dovecot = Dovecot::read(Some(postfix)).unwrap_or_default();
    plan::to_connect(&config, Some(Mta { postfix, config: &config }), dovecot.as_ref())
}

fn introduce(config: &Path, choices: &Choices, postfix: &PostfixSettings) -> Result<()> {
    let (config, domain) = (quoted(&config.to_string_lossy()), choices.domain.as_deref());
    say!(
        "# Wrote {} for {}. Nothing of Postfix's has changed.",
        Escaped(config),
        Escaped(domain.unwrap_or("Postfix's domains"))
    )?;
    if domain.is_none() {
        say!(
            "# Those are in tables. Put the domain of your postmaster first in `domains` under [site]; until then it is the host's name."
        )?;
    }
    if let Some(cause) = &choices.no_header_because {
        let effect = match postfix.get("recipient_delimiter").chars().next() {
            Some(delimiter) => format!(
                "goes to ann{delimiter}Lists@, and lands in the inbox unless your delivery agent files by subaddress"
            ),
            None => "lands in the inbox, since Postfix has no recipient_delimiter".into(),
        };
        say!("# {}. So mail that Ann's script files in Lists {effect}.", Escaped(cause))?;
    }
    if choices.milter_port != MILTER_PORT {
        let port = choices.milter_port;
        say!(
            "# Port {MILTER_PORT} is taken, so the milter has {port}. Under systemd, put that in sievegate.socket too."
        )?;
    }
    Ok(())
}

/// Whether a file is as plain `init` or the package wrote it. The package changes only `state_dir`.
fn is_untouched(folder: &Path, name: &str) -> bool {
    let (Ok(text), Some(original)) = (fs::read_to_string(folder.join(name)), starter::files().remove(name))
    else {
        return false;
    };
    text == original || text.replace("state_dir = \"/var/lib/sievegate\"", "state_dir = \"var\"") == original
}

fn files(choices: &Choices, postfix: &PostfixSettings, state_dir: &Path) -> Files {
    let mut files = starter::files();
    files.retain(|name, _| !LEFT_OUT.contains(&&**name));
    files.insert("tests/starter.toml".into(), TESTS.into());
    for text in files.values_mut() {
        *text = text.replace("example.org", choices.domain.as_deref().unwrap_or(postfix.get("myhostname")));
    }
    let fitted =
        |text: &str| text.lines().map(|line| fit(line, choices, postfix, state_dir) + "\n").collect();
    files.entry(CONFIG.into()).and_modify(|text| *text = fitted(text));
    files
}

/// One line of the starter's sievegate.toml, for this host.
fn fit(line: &str, choices: &Choices, postfix: &PostfixSettings, state_dir: &Path) -> String {
    let with_port = |usual: u16, port: u16| line.replace(&format!(":{usual}\""), &format!(":{port}\""));
    let is_by_header = choices.no_header_because.is_none();
    match line.split(" = ").next().unwrap_or_default() {
        "listen" => with_port(MILTER_PORT, choices.milter_port),
        "relay" => with_port(RELAY_PORT, choices.relay_port),
        "# notice_relay" => with_port(NOTICE_PORT, choices.notice_port).replacen("# ", "", 1),
        "domains" if choices.domain.is_none() => "domains = []".into(),
        "postfix" => format!("postfix = {}", toml_value(postfix.folder.to_string_lossy())),
        "state_dir" => format!("state_dir = {}", toml_value(state_dir.to_string_lossy())),
        "folders" if !is_by_header => format!("# {line}"),
        "# fileinto"
            if !is_by_header && let Some(delimiter) = postfix.get("recipient_delimiter").chars().next() =>
        {
            format!("fileinto = {}", toml_value(format!("$U{delimiter}$S@$D")))
        }
        _ => line.into(),
    }
}
