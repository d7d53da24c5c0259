//! Statements, their parameters and their rows, the same for both databases.

use super::error::{Error, Result};
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;

#[derive(Clone, Copy, Debug)]
pub enum Param<'a> {
    Int(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
}

impl From<i64> for Param<'_> {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<Time> for Param<'_> {
    fn from(time: Time) -> Self {
        Self::Int(time.0)
    }
}

impl<'a> From<&'a str> for Param<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a String> for Param<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a [u8]> for Param<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl<'a> From<&'a MailboxKey> for Param<'a> {
    fn from(value: &'a MailboxKey) -> Self {
        Self::Text(value.as_str())
    }
}

macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::database::Param::from($value)),*] };
}
pub(crate) use params;

#[derive(Clone, Debug)]
pub enum Value {
    Int(i64),
    Text(String),
    Bytes(Vec<u8>),
    /// A null or a fraction. We store neither, so the row is damaged.
    Other,
}

impl Value {
    pub fn as_params(values: &[Self]) -> Vec<Param<'_>> {
        values.iter().map(Self::as_param).collect()
    }

    fn as_param(&self) -> Param<'_> {
        match self {
            Self::Int(number) => Param::Int(*number),
            Self::Text(text) => Param::Text(text),
            Self::Bytes(bytes) => Param::Bytes(bytes),
            Self::Other => Param::Text(""),
        }
    }
}

/// A row, read from left to right.
#[derive(Clone, Debug)]
pub struct Row(pub(super) std::vec::IntoIter<Value>);

impl Row {
    pub fn int(&mut self) -> Result<i64> {
        if let Some(Value::Int(number)) = self.0.next() { Ok(number) } else { Err(Error::DamagedRow) }
    }

    pub fn rest(self) -> Vec<Value> {
        self.0.collect()
    }

    pub fn time(&mut self) -> Result<Time> {
        self.int().map(Time)
    }

    pub fn text(&mut self) -> Result<String> {
        if let Some(Value::Text(text)) = self.0.next() { Ok(text) } else { Err(Error::DamagedRow) }
    }

    pub fn bytes(&mut self) -> Result<Vec<u8>> {
        if let Some(Value::Bytes(bytes)) = self.0.next() { Ok(bytes) } else { Err(Error::DamagedRow) }
    }
}

pub trait Sql {
    /// Gives the number of rows changed.
    fn execute(&mut self, statement: &str, params: &[Param<'_>]) -> Result<u64>;

    fn query(&mut self, statement: &str, params: &[Param<'_>]) -> Result<Vec<Row>>;

    /// Locks the rows that a SELECT finds, until the transaction ends. For SQLite this does nothing, since it has only
    /// one writer.
    fn lock(&mut self, _select: &str, _params: &[Param<'_>]) -> Result<()> {
        Ok(())
    }

    fn query_one(&mut self, statement: &str, params: &[Param<'_>]) -> Result<Option<Row>> {
        Ok(self.query(statement, params)?.into_iter().next())
    }

    /// The number in the first column of the first row, or 0 if there is no row.
    fn query_int(&mut self, statement: &str, params: &[Param<'_>]) -> Result<i64> {
        self.query_one(statement, params)?.map_or(Ok(0), |mut row| row.int())
    }
}
