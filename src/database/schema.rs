//! Versions of the stored formats, and migration between them.

use super::error::{Error, Result};
use super::sql::{Sql, params};

/// The tables of one part of the product. A released step never changes; a new one is appended.
pub struct Schema {
    pub name: &'static str,
    /// Each step holds statements separated by semicolons, and raises the version by one.
    pub steps: &'static [&'static str],
}

impl Schema {
    pub(super) fn version(&self, sql: &mut dyn Sql) -> Result<usize> {
        let version =
            sql.query_int("SELECT version FROM formats WHERE name = $1", params![self.name])? as usize;
        if version > self.steps.len() {
            return Err(Error::NewerFormat { name: self.name, version, known: self.steps.len() });
        }
        Ok(version)
    }

    pub(super) fn migrate(&self, sql: &mut dyn Sql) -> Result<()> {
        sql.execute(
            "CREATE TABLE IF NOT EXISTS formats (name TEXT PRIMARY KEY, version BIGINT NOT NULL)",
            &[],
        )?;
        for (version, step) in (1_i64..).zip(self.steps).skip(self.version(sql)?) {
            for statement in step.split(';').filter(|statement| !statement.trim().is_empty()) {
                sql.execute(statement, &[])?;
            }
            let record = "INSERT INTO formats VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET version = $2";
            sql.execute(record, params![self.name, version])?;
        }
        Ok(())
    }
}
