//! The command line. The manual pages and shell completions are made from it.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};

use super::account::Account;
use super::cluster::Cluster;
use super::examples::examples;
use super::held::{Held, Outbox};
use crate::config::Dialect;
use crate::config::values::HostPort;
use crate::policy::replay::GivenClient;
use crate::smtp::address::{Address, parse_ip};
use crate::smtp::envelope::{Channel, Mta};

/// A milter for Postfix and Sendmail: access tables and layered Sieve, with a verdict for each recipient
#[derive(Parser)]
#[command(
    name = "sievegate",
    version,
    after_help = examples(&["init site", "check --config site/sievegate.toml", "held release --help"])
        + "\n\nExit status: 0 fine, 1 the thing checked is wrong, 2 wrong usage."
)]
pub struct Arguments {
    /// The configuration [default: the first there is of config/sievegate.toml, sievegate.toml and /etc/sievegate/sievegate.toml]
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print the result as JSON, where the command has such a form; `replay` prints one object a message
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

impl Command {
    pub fn has_json_form(&self) -> bool {
        matches!(
            self,
            Self::Check { .. }
                | Self::Replay(_)
                | Self::Test { .. }
                | Self::Map { .. }
                | Self::Match { .. }
                | Self::Address { .. }
                | Self::Track(_)
                | Self::Doctor(_)
                | Self::Held(Held::List(_) | Held::Show { raw: false, .. } | Held::Waiting { .. })
                | Self::Held(Held::Release(_) | Held::Delete(_))
                | Self::Audit(_)
                | Self::User(_)
                | Self::History { .. }
                | Self::Outbox(Outbox::List)
                | Self::Blocked(Blocked::List)
                | Self::Account(Account::List)
                | Self::Cluster(Cluster::List)
        )
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a working starter set-up, with DIR/sievegate.toml
    ///
    /// It only reads the source that --from names, and replaces only the files of an untouched starter. What it imports or
    /// leaves behind is listed in DIR/migration-report.txt. For Postfix, it also prints what `connect` would change, as a
    /// shell script. If the service user cannot use one of Postfix's tables, it still writes the set-up, and exits with 1.
    #[command(after_help = examples(&["init site", "init /etc/sievegate --from postfix:/etc/postfix"]))]
    Init(Init),
    /// Run the milter and whatever else is configured; SIGHUP reloads, SIGTERM drains
    #[command(after_help = examples(&["serve --config site/sievegate.toml", "serve --take-over"]))]
    Serve(Serve),
    /// Make Postfix call the running server, and Dovecot file its mail; if a step fails, everything is put back
    ///
    /// Run it as root, while the server runs. It shows each change with its reason, and copies each file that it replaces to
    /// sievegate-saved/ in Postfix's folder. It then runs doveconf, sievec and `postfix check`, reloads both servers, and runs
    /// `doctor`. Run again, it changes only what is missing. Under Sendmail, it prints the lines for sendmail.mc, and changes
    /// only Dovecot's settings.
    #[command(after_help = examples(&["connect --dry-run"]))]
    Connect {
        /// Only show the changes
        #[arg(long)]
        dry_run: bool,
    },
    /// Take sievegate out of Postfix's and Dovecot's settings, and keep your own edits
    ///
    /// First Postfix stops calling sievegate. Then the outbox is sent on, and filed mail in Postfix's queue gets ten seconds to
    /// be delivered. If any is left, it is named and the exit status is 1: mail flows unfiltered, and you run this again later.
    /// Otherwise the return ports and Dovecot's script are removed.
    ///
    /// A setting that you have not touched gets its old value back. From one that you have edited, only sievegate's item is
    /// taken out, so this also works on a host that was connected by hand. If 99-sievegate.conf has settings of your own, it
    /// stays, and the script that it names is emptied. A script to which you have added lines is left alone.
    #[command(after_help = examples(&["disconnect --dry-run"]))]
    Disconnect {
        /// Only show the changes
        #[arg(long)]
        dry_run: bool,
    },
    /// Load everything, and print every error and warning
    ///
    /// Users' scripts are included. Each finding has its place and a cure. A warning names a setting or a line that can have no
    /// effect, and does not change the exit status.
    ///
    /// Run as root, it reads files as the service user. That is the User= of sievegate.service if the unit serves this
    /// configuration, or else the owner of the state folder. Whatever that user or the unit's sandbox cannot reach is an error,
    /// since mail would get 451.
    #[command(after_help = examples(&["check", "check --system new.sieve"]))]
    Check {
        /// Check only this Sieve script, as a user's
        script: Option<PathBuf>,
        /// Check that script as one of the operator's
        #[arg(long, requires = "script")]
        system: bool,
    },
    /// Search the record of what became of mail
    ///
    /// This needs the section [tracking]. A word of three letters or more is looked up in an index. For a shorter one, every
    /// record may have to be read.
    #[command(after_help = examples(&["track --to ann@example.org --from acme --since 2d", "track --rule 'Prize spam' --json"]))]
    Track(super::track::Track),
    /// Run .eml files, an mbox or a Maildir through the policy, changing nothing
    ///
    /// It prints each stage's reply and each recipient's outcome. It asks the real DNS. Each message starts from the server's
    /// saved counters, and nothing is stored or sent.
    #[command(after_help = examples(&["replay --explain message.eml", "replay --from pest@example.net --to ann@example.org", "replay --auth bob --to '<ann@example.org> NOTIFY=NEVER' message.eml", "replay Maildir --against new/sievegate.toml"]))]
    Replay(Replay),
    /// Run policy tests
    ///
    /// Each is a [[case]] in a TOML file, as docs/operating.md describes. A failure prints the difference and the trace. The run
    /// ends with the table entries and Sieve branches that no case reached.
    #[command(after_help = examples(&["test", "test tests/spoofing.toml"]))]
    Test {
        /// Files or folders of cases [default: tests/ beside the configuration]
        files: Vec<PathBuf>,
    },
    /// Try one mapping table
    #[command(after_help = examples(&["map ORIG_SEND_ACCESS 'tcp_local|a@example.net|ims-ms|ann@example.org' --explain"]))]
    Map {
        /// Its name in the mappings file, such as SEND_ACCESS
        table: String,
        /// The probe, in quotes
        input: String,
        /// Input flags, such as AT
        #[arg(long, default_value = "", hide_default_value = true)]
        flags: String,
        /// Show each entry that matched, and each look-up
        #[arg(long)]
        explain: bool,
    },
    /// Say whether a mapping table's pattern matches a text, and what each wildcard takes
    #[command(after_help = examples(&["match '$(192.0.2.80/28)' 192.0.2.90"]))]
    Match {
        /// The pattern, in single quotes, such as '$(192.0.2.80/28)'
        pattern: String,
        /// The text to try it on
        text: String,
    },
    /// Say how a client address is classed, and why
    #[command(after_help = examples(&["address 192.0.2.7"]))]
    Address {
        /// An IPv4 or IPv6 address
        #[arg(value_parser = ip)]
        ip: IpAddr,
    },
    /// Find, release and delete discarded and held mail
    #[command(subcommand, after_help = examples(&["held list --to ann", "held release 1ma8hsqc1ehqdkk"]))]
    Held(Held),
    /// See and send the mail that is waiting to go out
    #[command(subcommand, after_help = examples(&["outbox list"]))]
    Outbox(Outbox),
    /// Copy the spool and the accounts into one file, while the server runs
    #[command(after_help = examples(&["backup /var/backups/sievegate/spool.db"]))]
    Backup {
        /// The file to write; an earlier one is replaced only once the new one is whole
        file: PathBuf,
    },
    /// Manage who can log in to ManageSieve and the console
    #[command(subcommand, after_help = examples(&["account add root --admin"]))]
    Account(Account),
    /// Export, erase or move all that is kept about an address
    #[command(subcommand, after_help = examples(&["user export ann@example.org"]))]
    User(super::user::User),
    /// Search the record of who did what
    #[command(after_help = examples(&["audit --user ann@example.org --since 7d"]))]
    Audit(super::audit::Audit),
    /// List the site's policies that have been live, and what changed in each
    #[command(after_help = examples(&["history", "history diff 7"]))]
    History {
        #[command(subcommand)]
        command: Option<super::history::HistoryCommand>,
    },
    /// Edit the cluster-wide lists, or join a cluster
    #[command(subcommand, after_help = examples(&["cluster add blacklist 203.0.113.0/24"]))]
    Cluster(Cluster),
    /// See and lift temporary blocks and the suspensions of logins
    #[command(subcommand, after_help = examples(&["blocked list"]))]
    Blocked(Blocked),
    /// Count an address as a client for `protection.read_then_send`, after USER has read mail from it
    #[command(after_help = examples(&["trust 192.0.2.7 ann"]))]
    Trust {
        /// The address from which the user has logged in to the mail store
        #[arg(value_parser = ip)]
        ip: IpAddr,
        /// The user's login
        user: String,
    },
    /// Turn a Postfix or Sendmail access table into mapping entries
    ///
    /// The most specific entries come first, except that a cidr table keeps its order. Merge them into your tables, since a
    /// table's name may appear only once. Lines with no counterpart, such as clients' host names, RELAY and `if` blocks, are
    /// listed on standard error, and the exit status is then 1.
    #[command(after_help = examples(&["import postfix-sender /etc/postfix/sender_access"]))]
    Import {
        /// The kind of table
        format: ImportFormat,
        /// The table's text, and not its .db file
        file: PathBuf,
    },
    /// Check the running set-up end to end
    ///
    /// It tries the policy, the socket, the state folder, the return ports and each outside service. It reads the settings of
    /// Postfix and Dovecot, but not Sendmail's, and names whatever `connect` would change. Run it as root, so that it can read
    /// those and then become the service user.
    ///
    /// A line starts with `ok`; with `advice` if it works with a limit; with `--` if it could not be examined; or with `FAIL`
    /// if mail is deferred, misdirected or unfiltered. A FAIL gives the cure, and makes the exit status 1.
    #[command(after_help = examples(&["doctor", "doctor --send ann@example.org"]))]
    Doctor(Doctor),
    /// Write the manual pages and shell completions into a folder
    #[command(hide = true, after_help = examples(&["manual pages"]))]
    Manual {
        /// The folder to write them in
        dir: PathBuf,
    },
}

fn ip(text: &str) -> Result<IpAddr, &'static str> {
    parse_ip(text).ok_or("it is not an IP address")
}

#[derive(Args)]
pub struct Init {
    /// The folder to write it in
    pub dir: PathBuf,
    /// Make the set-up from an MTA's own: postfix:FOLDER, oracle:FOLDER or pmdf:FOLDER
    #[arg(long, value_name = "MTA:FOLDER", value_parser = source)]
    pub from: Option<Source>,
    /// Who will run the server, if root runs this [default: sievegate if it exists, else whoever ran sudo]
    #[arg(long, value_name = "NAME", requires = "from")]
    pub user: Option<String>,
}

/// What `init` makes a set-up from.
#[derive(Clone)]
pub enum Source {
    /// The folder of main.cf.
    Postfix(PathBuf),
    /// The folder of imta.cnf or pmdf.cnf.
    Legacy(Dialect, PathBuf),
}

fn source(text: &str) -> Result<Source, String> {
    match text.split_once(':') {
        Some(("postfix", folder)) if !folder.is_empty() => Ok(Source::Postfix(folder.into())),
        Some(("oracle", folder)) if !folder.is_empty() => Ok(Source::Legacy(Dialect::Oracle, folder.into())),
        Some(("pmdf", folder)) if !folder.is_empty() => Ok(Source::Legacy(Dialect::Pmdf, folder.into())),
        _ => Err("write it as postfix:/etc/postfix, oracle:FOLDER or pmdf:FOLDER".into()),
    }
}

#[derive(Args)]
pub struct Serve {
    /// Take the sockets of the running server, which then drains; no connection is refused
    #[arg(long)]
    pub take_over: bool,
}

#[derive(Args)]
pub struct Doctor {
    /// Also send one marked message to this address through the MTA, and follow it
    ///
    /// It comes from the postmaster and from this machine, so it does not meet the rules that spare loopback. The port must
    /// offer DSN, since the mark is an ENVID. Its delivery is followed for up to 15 seconds in maillog_file, /var/log/mail.log,
    /// /var/log/maillog or the journal.
    #[arg(long, value_name = "ADDR")]
    pub send: Option<Address>,
    /// The MTA's port for that message [default: Postfix's smtp service, or 127.0.0.1:25]
    #[arg(long, value_name = "HOST:PORT", requires = "send")]
    pub via: Option<HostPort>,
}

#[derive(Args)]
pub struct Replay {
    /// A message, an mbox or a folder of messages; - for standard input. With none and --to, a plain message is made up.
    #[arg(required_unless_present = "to", value_name = "MESSAGE")]
    pub messages: Vec<PathBuf>,
    /// The envelope sender; '<>' for none [default: Return-Path, Sender or From]
    #[arg(long, value_name = "ADDR")]
    pub from: Option<String>,
    /// Recipients, separated by commas or repeated [default: X-Original-To, Envelope-To, Delivered-To, or To, Cc and Bcc]
    ///
    /// ESMTP parameters follow an address in angle brackets, here and in --from.
    #[arg(long, value_name = "ADDR")]
    pub to: Vec<String>,
    /// The client's address, or `local` for the sendmail command [default: from Received, or 192.0.2.1]
    #[arg(long, value_name = "IP")]
    pub client: Option<GivenClient>,
    /// The MTA's port [default: 25]
    #[arg(long)]
    pub port: Option<u16>,
    /// The channel that the mail comes from, such as tcp_intranet [default: by the client, the port and the login]
    #[arg(long, value_name = "NAME")]
    pub source_channel: Option<Channel>,
    /// Run this Sieve script in place of each recipient's own
    #[arg(long, value_name = "FILE")]
    pub script: Option<PathBuf>,
    /// Run that script in place of the system script instead
    #[arg(long, requires = "script")]
    pub system: bool,
    /// The client's HELO name [default: from Received]
    #[arg(long, value_name = "NAME")]
    pub helo: Option<String>,
    /// The SMTP AUTH login
    #[arg(long, value_name = "USER")]
    pub auth: Option<String>,
    /// The client used TLS
    #[arg(long)]
    pub tls: bool,
    /// The MTA, which decides whether a copy leaves by the outbox [default: as [site] implies]
    #[arg(long, value_name = "postfix|sendmail")]
    pub mta: Option<Mta>,
    /// Show the steps behind each decision
    #[arg(long)]
    pub explain: bool,
    /// List only the messages whose fate differs under this other configuration
    #[arg(long, value_name = "FILE")]
    pub against: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Blocked {
    /// List the addresses that are blocked for a time, and the logins that are suspended
    #[command(after_help = examples(&["blocked list"]))]
    List,
    /// Lift the block on one address, or a login's suspension; with neither, the blocks on all addresses
    #[command(after_help = examples(&["blocked clear 203.0.113.9", "blocked clear dora@example.org"]))]
    Clear {
        /// A client's address or a login, as `blocked list` gives it
        #[arg(value_name = "IP|LOGIN", value_parser = ip_or_login)]
        who: Option<IpOrLogin>,
    },
}

#[derive(Clone)]
pub enum IpOrLogin {
    Ip(IpAddr),
    Login(String),
}

fn ip_or_login(text: &str) -> Result<IpOrLogin, &'static str> {
    let is_login = text.contains('@')
        || !text.contains([':', '.'])
        || text.contains(|c: char| c.is_alphabetic() && !c.is_ascii_hexdigit());
    match ip(text) {
        Ok(ip) => Ok(IpOrLogin::Ip(ip)),
        Err(_) if is_login => Ok(IpOrLogin::Login(text.into())),
        Err(error) => Err(error),
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ImportFormat {
    /// An access(5) table for check_client_access
    PostfixClient,
    /// An access(5) table for check_helo_access
    PostfixHelo,
    /// An access(5) table for check_sender_access
    PostfixSender,
    /// An access(5) table for check_recipient_access
    PostfixRecipient,
    /// A Postfix cidr table
    Cidr,
    /// A Sendmail access file
    Sendmail,
}
