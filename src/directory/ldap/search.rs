//! Runs one LDAP search to completion: it fetches every page of entries and every range of values, and stores each
//! attribute under the name that was asked for.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::result::Result;
use ldap3::{Ldap, ResultEntry, Scope, SearchEntry, SearchResult};

const SIZE_LIMIT_EXCEEDED: u32 = 4;
const ADMIN_LIMIT_EXCEEDED: u32 = 11;
/// A server may refuse larger pages.
const PAGE: i32 = 100;
/// The most entries that are read for one answer, and the most values for one attribute.
const MOST: usize = 100_000;

type Values = Vec<Vec<u8>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub base: String,
    pub scope: Scope,
    pub filter: String,
    pub attributes: Vec<String>,
}

impl Query {
    /// Reads these attributes of the one entry `dn`.
    pub(super) fn for_entry(dn: String, attributes: Vec<String>) -> Self {
        Self { base: dn, scope: Scope::Base, filter: "(objectClass=*)".into(), attributes }
    }
}

#[derive(Debug, Default)]
pub struct Answer {
    pub entries: Vec<LdapEntry>,
    /// Whether a limit kept some of the entries back.
    pub is_cut: bool,
}

#[derive(Clone, Debug)]
pub struct LdapEntry {
    pub dn: String,
    /// By the name that was asked for, in lower case. Each look-up shares them with the cache.
    attributes: Arc<HashMap<String, Values>>,
}

impl LdapEntry {
    pub(super) fn size(&self) -> usize {
        100 + self.dn.len() + self.attributes.values().flatten().map(Vec::len).sum::<usize>()
    }

    pub fn values(&self, name: &str) -> &[Vec<u8>] {
        self.attributes.get(&name.to_lowercase()).map_or(&[], |values| values)
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.values(name).first().map(|value| String::from_utf8_lossy(value).into())
    }
}

pub(super) async fn search(connection: &mut Ldap, query: &Query) -> Result<Answer> {
    let Query { base, scope, filter, attributes } = query;
    let SearchResult(mut found, result) = connection.search(base, *scope, filter, attributes).await?;
    let mut is_cut = [SIZE_LIMIT_EXCEEDED, ADMIN_LIMIT_EXCEEDED].contains(&result.rc) && !found.is_empty();
    if is_cut {
        let (paged, is_whole) = in_pages(connection, query).await?;
        is_cut = !is_whole;
        if paged.len() > found.len() {
            found = paged;
        }
    } else {
        result.success()?;
    }
    let mut entries = Vec::new();
    for entry in found {
        entries.push(complete(connection, SearchEntry::construct(entry), attributes).await?);
    }
    Ok(Answer { entries, is_cut })
}

/// Repeats a search in pages, and says whether all entries came. That gets past Active Directory's limit, which is for
/// each page. OpenLDAP also limits the total, unless it is configured otherwise.
async fn in_pages(connection: &mut Ldap, query: &Query) -> Result<(Vec<ResultEntry>, bool)> {
    let adapters: Vec<Box<dyn Adapter<_, _>>> =
        vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(PAGE))];
    let Query { base, scope, filter, attributes } = query;
    let mut stream =
        connection.streaming_search_with(adapters, base, *scope, filter, attributes.clone()).await?;
    let mut found = Vec::new();
    while found.len() < MOST
        && let Some(entry) = stream.next().await?
    {
        found.push(entry);
    }
    let is_whole = stream.finish().await.rc == 0 && found.len() < MOST;
    Ok((found, is_whole))
}

/// An entry's values by the server's own description of each attribute, such as `sn` or `member;range=0-1499`.
fn described(entry: SearchEntry) -> BTreeMap<String, Values> {
    let texts = (entry.attrs.into_iter())
        .map(|(name, values)| (name, values.into_iter().map(String::into_bytes).collect()));
    texts.chain(entry.bin_attrs).map(|(name, values)| (name.to_lowercase(), values)).collect()
}

fn without_options(description: &str) -> &str {
    description.split(';').next().unwrap_or_default()
}

async fn read(connection: &mut Ldap, dn: &str, attribute: &str) -> Result<BTreeMap<String, Values>> {
    let (found, _) = connection.search(dn, Scope::Base, "(objectClass=*)", [attribute]).await?.success()?;
    Ok(found.into_iter().map(SearchEntry::construct).flat_map(described).collect())
}

/// Collects all values of each attribute that was asked for. A server may answer under another name for an attribute,
/// so one that seems to be missing is asked for again alone, where the answer cannot be mistaken.
async fn complete(connection: &mut Ldap, entry: SearchEntry, asked: &[String]) -> Result<LdapEntry> {
    let (dn, mut attributes) = (entry.dn.clone(), HashMap::new());
    let given = described(entry);
    let is_same = |one: &str, other: &str| without_options(one).eq_ignore_ascii_case(without_options(other));
    let has_other_names = given.keys().any(|name| !asked.iter().any(|asked| is_same(asked, name)));
    for name in asked {
        let mut own = given.clone();
        own.retain(|given, _| asked.len() == 1 || is_same(given, name));
        if own.is_empty() && has_other_names {
            own = read(connection, &dn, name).await?;
        }
        attributes.insert(name.to_lowercase(), all_ranges(connection, &dn, own).await?);
    }
    Ok(LdapEntry { dn, attributes: Arc::new(attributes) })
}

/// `member;range=0-1499` is followed by `member;range=1500-*`.
fn next_range(description: &str) -> Option<String> {
    let (name, range) = description.split_once(";range=")?;
    Some(format!("{name};range={}-*", range.split_once('-')?.1.parse::<u64>().ok()?.checked_add(1)?))
}

async fn all_ranges(connection: &mut Ldap, dn: &str, mut pieces: BTreeMap<String, Values>) -> Result<Values> {
    let mut all = Vec::new();
    while let Some((description, values)) = pieces.pop_first() {
        let may_go_on = !values.is_empty() && all.len() < MOST;
        all.extend(values);
        if may_go_on && let Some(next) = next_range(&description) {
            pieces.extend(read(connection, dn, &next).await?);
        }
    }
    Ok(all)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_range_is_followed_until_it_is_open() {
        let next = ["member;range=0-1499", "member;range=1500-*", "member"].map(super::next_range);
        assert_eq!(next, [Some("member;range=1500-*".into()), None, None]);
    }
}
