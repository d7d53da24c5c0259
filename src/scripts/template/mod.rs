//! Templates such as `$U@$D.sieve` and `$U+$S@$D`, which make a path or an address of a recipient.

mod entry;
mod parse;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::own_files::Root;
use crate::sieve::fits_address;
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, Site};
use crate::system::lookup::Lookup;
use crate::system::metrics::LookupKind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Value {
    Address,
    Domain,
    Host,
    LocalPart,
    User,
    Subaddress,
    /// The domain, unless it is the site's first.
    HostedDomain,
    Home,
    Attribute(Attribute),
}

/// An attribute of a user's LDAP entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Attribute {
    /// Counted from 1, as in LDAP_SPARE_1.
    Spare(usize),
    DeliveryFile,
    Program,
}

/// What happens when a value is absent: `$S`, `$1S`, `$2S` and `$3S`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum IfAbsent {
    Fail,
    Nothing,
    DropBefore,
    DropAfter,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Char(char),
    /// `$?…?`
    Hashed(Template),
    Value(Value, IfAbsent),
    Lower,
    Upper,
    Unchanged,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template {
    pieces: Vec<Piece>,
    /// The values of the user's LDAP attributes. It is empty until [`Self::with_entry`] fills it.
    entry: Vec<(Attribute, String)>,
}

impl From<Vec<Piece>> for Template {
    fn from(pieces: Vec<Piece>) -> Self {
        Self { pieces, entry: Vec::new() }
    }
}

/// A template's file for one mailbox.
pub struct Located {
    pub path: PathBuf,
    /// The home, or else the folder that holds every mailbox's file.
    pub folder: PathBuf,
}

impl Piece {
    fn names_user(&self) -> bool {
        matches!(
            self,
            Self::Value(
                Value::Address | Value::LocalPart | Value::User | Value::Home | Value::Attribute(_),
                _
            )
        )
    }
}

impl Template {
    fn uses_any(&self, wanted: &[Value]) -> bool {
        self.pieces.iter().any(|piece| matches!(piece, Piece::Value(value, _) if wanted.contains(value)))
    }

    pub fn uses_subaddress(&self) -> bool {
        self.uses_any(&[Value::Subaddress, Value::LocalPart, Value::Address])
    }

    pub fn uses_domain(&self) -> bool {
        self.uses_any(&[Value::Domain, Value::Address])
    }

    /// Whether each user has a file of their own.
    pub fn uses_user(&self) -> bool {
        let Some(last) = self.pieces.iter().rposition(Piece::names_user) else { return false };
        let goes_up = ['/', '.', '.', '/'].map(Piece::Char);
        !self.pieces[last..].windows(goes_up.len()).any(|pieces| pieces == goes_up)
    }

    /// Whether two users of the same name in different domains of the site get different files.
    pub fn tells_domains_apart(&self, site: &Site) -> bool {
        self.uses_domain()
            || self.uses_any(&[Value::HostedDomain])
            || (self.uses_any(&[Value::Host]) && site.first_labels_differ())
    }

    pub fn uses_home(&self) -> bool {
        self.uses_any(&[Value::Home])
    }

    fn starts_at_home(&self) -> bool {
        matches!(self.pieces.first(), Some(Piece::Value(Value::Home, _)))
    }

    /// The outermost file or folder that is this user's alone.
    pub(super) fn root(
        &self,
        base: &Path,
        site: &Site,
        mailbox: &Mailbox,
        subaddress: Option<&str>,
    ) -> Option<Root> {
        let first = self.pieces.iter().position(Piece::names_user)?;
        let length = self.pieces[first..].iter().position(|piece| *piece == Piece::Char('/'));
        let pieces = self.pieces[..length.map_or(self.pieces.len(), |length| first + length)].into();
        let start = Self { pieces, entry: self.entry.clone() };
        let path = start.path(base, site, mailbox, subaddress)?;
        Some(if self.starts_at_home() { Root::Home(path) } else { Root::Named(path) })
    }

    /// The folder that holds all the files it can name, and a pattern for them with `*` in it.
    pub fn files(&self, base: &Path) -> Option<(PathBuf, String)> {
        let piece = |piece: &Piece| match piece {
            Piece::Char('*') | Piece::Value(Value::Home | Value::Attribute(_), _) => None,
            Piece::Char(c) => Some(c.to_string()),
            Piece::Hashed(_) => Some("*/*/".into()),
            _ => Some("*".into()),
        };
        let pattern: String = self.pieces.iter().map(piece).collect::<Option<_>>()?;
        let pattern = pattern.replace("//", "/");
        let cut =
            pattern[..pattern.find('*').unwrap_or(pattern.len())].rfind('/').map_or(0, |slash| slash + 1);
        Some((base.join(&pattern[..cut]), pattern[cut..].into()))
    }

    /// Works out which mailbox owns the file `name`, which is relative to the template's folder. Returns `None` if the
    /// name does not show that.
    pub fn owner_of(&self, name: &str, site: &Site) -> Option<Mailbox> {
        let first = self.pieces.iter().position(|piece| !matches!(piece, Piece::Char(_)))?;
        let start = self.pieces[..first]
            .iter()
            .rposition(|piece| *piece == Piece::Char('/'))
            .map_or(0, |slash| slash + 1);
        let mut pattern = String::from("^");
        for piece in &self.pieces[start..] {
            pattern += &match piece {
                Piece::Char(c) => format!("\\x{{{:x}}}", *c as u32),
                Piece::Value(Value::Domain, _) if !pattern.contains("<domain>") => "(?<domain>[^/@]+)".into(),
                Piece::Value(..) if piece.names_user() && !pattern.contains("<user>") => {
                    "(?<user>[^/]+)".into()
                }
                Piece::Hashed(_) => "../../".into(),
                _ => "[^/]*".into(),
            };
        }
        // Hashed folders end in a slash, and the template may write another.
        let pattern = pattern.replace(r"../\x{2f}", "../");
        let regex = regex_automata::meta::Regex::new(&(pattern + "$")).ok()?;
        let mut groups = regex.create_captures();
        regex.captures(name, &mut groups);
        let part = |group| groups.get_group_by_name(group).map(|span| &name[span]);
        let domain = part("domain").map(|domain| format!("@{domain}")).unwrap_or_default();
        Some(site.mailbox_named(&format!("{}{domain}", part("user")?)))
    }

    /// Fills in the template. `clean` is applied to each value that comes from the address. `None` if a value that the
    /// template needs is absent.
    fn render(
        &self,
        site: &Site,
        mailbox: &Mailbox,
        subaddress: Option<&str>,
        home: Option<&str>,
        clean: fn(&str) -> String,
    ) -> Option<String> {
        let Mailbox { user, domain, .. } = mailbox;
        let local = || {
            subaddress
                .map_or_else(|| user.clone(), |subaddress| format!("{user}{}{subaddress}", site.delimiter()))
        };
        let (mut text, mut case, mut pieces) = (String::new(), &Piece::Unchanged, self.pieces.iter());
        while let Some(piece) = pieces.next() {
            let (part, if_absent) = match *piece {
                Piece::Hashed(ref inner) => {
                    let inner = Self { entry: self.entry.clone(), ..inner.clone() };
                    text += &hashed_folders(&inner.render(site, mailbox, subaddress, home, str::to_owned)?);
                    continue;
                }
                Piece::Char(c) => (Some(c.to_string()), IfAbsent::Fail),
                Piece::Lower | Piece::Upper | Piece::Unchanged => {
                    case = piece;
                    continue;
                }
                Piece::Value(value, if_absent) => {
                    let part = match value {
                        Value::Address => Some(clean(&format!("{}@{domain}", local()))),
                        Value::Domain => Some(clean(domain)),
                        Value::Host => domain.split('.').next().map(clean),
                        Value::LocalPart => Some(clean(&local())),
                        Value::User => Some(clean(user)),
                        Value::Subaddress => subaddress.map(clean),
                        Value::HostedDomain => (*domain != site.primary).then(|| clean(domain)),
                        Value::Home => home.map(str::to_owned),
                        Value::Attribute(wanted) => self
                            .entry
                            .iter()
                            .find(|(attribute, _)| *attribute == wanted)
                            .map(|(_, value)| value.clone()),
                    };
                    (part.filter(|part| !part.is_empty()), if_absent)
                }
            };
            match (part, if_absent) {
                (Some(part), _) if *case == Piece::Lower => text += &part.to_lowercase(),
                (Some(part), _) if *case == Piece::Upper => text += &part.to_uppercase(),
                (Some(part), _) => text += &part,
                (None, IfAbsent::Fail) => return None,
                (None, IfAbsent::Nothing) => {}
                (None, IfAbsent::DropBefore) => drop(text.pop()),
                (None, IfAbsent::DropAfter) => drop(pieces.next()),
            }
        }
        Some(text)
    }

    /// The file for `mailbox`. No address can lead out of the folder that the template names. It fails if
    /// the system cannot tell where the home is.
    pub fn locate(
        &self,
        base: &Path,
        site: &Site,
        mailbox: &Mailbox,
        subaddress: Option<&str>,
    ) -> Lookup<Located> {
        let looked_up = if self.uses_home() { home(&mailbox.user) } else { Ok(None) };
        let home = match looked_up {
            Ok(home) => home,
            Err(error) => {
                let why = format!("cannot look up the home: {error}");
                return Lookup::failed(LookupKind::Script, &mailbox.user, why);
            }
        };
        let Some(text) = self.render(site, mailbox, subaddress, home.as_deref(), file_name) else {
            return Lookup::Missing;
        };
        let folder = match home {
            Some(home) if self.starts_at_home() => home.into(),
            _ => self.folder(base),
        };
        Lookup::Found(Located { path: self.under(base, &text), folder })
    }

    pub fn path(
        &self,
        base: &Path,
        site: &Site,
        mailbox: &Mailbox,
        subaddress: Option<&str>,
    ) -> Option<PathBuf> {
        match self.locate(base, site, mailbox, subaddress) {
            Lookup::Found(located) => Some(located.path),
            Lookup::Missing | Lookup::CouldNotTell(_) => None,
        }
    }

    /// The folder before the first substitution.
    pub fn folder(&self, base: &Path) -> PathBuf {
        let written = |piece: &Piece| if let Piece::Char(c) = piece { Some(*c) } else { None };
        let text: String = self.pieces.iter().map_while(written).collect();
        self.under(base, &text[..text.rfind('/').map_or(0, |slash| slash + 1)])
    }

    fn under(&self, base: &Path, text: &str) -> PathBuf {
        let may_be_absolute =
            matches!(self.pieces.first(), Some(Piece::Char('/') | Piece::Value(Value::Attribute(_), _)));
        if self.starts_at_home() || (may_be_absolute && text.starts_with('/')) {
            return text.into();
        }
        let mut path = OsString::from(if base.as_os_str().is_empty() { Path::new(".") } else { base });
        path.push("/");
        path.push(text);
        path.into()
    }

    /// The address at which `mailbox` gets mail for `folder`, if there is one.
    pub fn folder_address(&self, site: &Site, mailbox: &Mailbox, folder: &str) -> Option<Address> {
        if !fits_address(folder) {
            return None;
        }
        let text = self.render(site, mailbox, Some(folder), None, str::to_owned)?;
        let (local, domain) = text.rsplit_once('@').unwrap_or((&text, &mailbox.domain));
        // A local part may have at most 64 octets (RFC 5321 §4.5.3.1.1).
        if local.len() > 64 || !Address::new(local, domain).is_well_formed() {
            return None;
        }
        // `$D` gives the canonical domain, but the MTA may know this mailbox only under the envelope's domain.
        let given = mailbox.envelope_address().domain();
        let is_respelled = domain == mailbox.domain && !given.eq_ignore_ascii_case(domain);
        Some(Address::new(local, if is_respelled { given } else { domain }))
    }
}

/// Text as one harmless component of a path.
pub fn file_name(text: &str) -> String {
    let text = text.replace('%', "%25").replace('/', "%2F").replace('\0', "%00");
    text.strip_prefix('.').map(|rest| format!("%2E{rest}")).unwrap_or(text)
}

/// The two folders in which the message store files `name`, as `hashdir` prints them: `53/53/` for mack1.
/// Each is seven bits of a hash, with the lower digit first.
fn hashed_folders(name: &str) -> String {
    let hash = name.bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    [hash, hash >> 7].map(|bits| format!("{:x}{:x}/", bits & 15, bits >> 4 & 7)).concat()
}

fn home(user: &str) -> nix::Result<Option<String>> {
    use nix::errno::Errno;
    match crate::system::blocking::run(|| nix::unistd::User::from_name(user)) {
        Ok(account) => Ok(account.and_then(|account| account.dir.into_os_string().into_string().ok())),
        // getpwnam_r(3) allows a system to report "no such user" with these errors.
        Err(Errno::ENOENT | Errno::ESRCH) => Ok(None),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn path(template: &str, address: &Address) -> Option<PathBuf> {
        let site = Site::new("mx.test", &["example.org".into()], &[], "+");
        let mailbox = site.mailbox(address);
        Template::parse(template).unwrap().path("s".as_ref(), &site, &mailbox, mailbox.subaddress.as_deref())
    }

    #[test]
    fn each_substitution_gives_its_part() {
        for (template, address, expected) in [
            (
                "$A,$L,$u,$M,$S,$D,$H,$I,$$",
                "Ann+x@Mail.Test",
                Some("s/ann+x@mail.test,ann+x,ann,ann,x,mail.test,mail,mail.test,$"),
            ),
            (r"$^$U$\A$_B", "ann@example.org", Some("s/ANNaB")),
            ("$U-$1S-$2S.$3S-$2I", "ann@example.org", Some("s/ann-")),
            ("$U$S", "ann@example.org", None),
            ("$?$M?$U", "Mack1@example.org", Some("s/53/53/mack1")),
            ("$I", "ann@example.org", None),
            ("$U", r#""../a"@example.org"#, Some("s/%2E.%2Fa")),
        ] {
            assert_eq!(path(template, &address.parse().unwrap()), expected.map(PathBuf::from), "{template}");
        }
    }

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn no_address_leaves_the_folder(
            local in "[./+a%]{0,8}",
            domain in "[./a]{0,6}",
            template in prop::sample::select(vec!["$1S/$U", "$D/$H/$L/x", "$A.sieve", "$U$1S/$3I/a"]),
        ) {
            if let Some(path) = path(template, &Address::new(&local, &domain)) {
                prop_assert!(path.starts_with("s") && path.components().all(|part| matches!(part, Component::Normal(_))));
            }
        }
    }
}
