//! The `sensitive` test, which counts card numbers and IBANs. A script never sees the numbers themselves.

use super::prelude::*;
use crate::message::attachments::Goal;
use crate::message::numbers::MAX_NUMBERS;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("vnd.sievegate.sensitive")],
    words: &[test("sensitive", sensitive).needing("vnd.sievegate.sensitive")],
};

fn sensitive(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::Number, &["over"])]])?;
    let over = call.tags.number("over").unwrap_or(0);
    if over >= MAX_NUMBERS as u64 {
        return Err(
            call.fault(format!("only {MAX_NUMBERS} numbers are counted"), "give `:over` a smaller number")
        );
    }
    let (at, kinds) = call.raw_list("the kinds of number")?;
    let (mut counts_cards, mut counts_ibans) = (false, false);
    for kind in kinds {
        match &kind.to_ascii_lowercase()[..] {
            b"card" => counts_cards = true,
            b"iban" => counts_ibans = true,
            _ => return Err(Fault::new(at, "there is no such kind of number", "use card or iban")),
        }
    }
    let test = Operation::test(move |machine| {
        let stock = machine.stock(Goal::Numbers)?;
        let cards = if counts_cards { stock.cards } else { 0 };
        let ibans = if counts_ibans { stock.ibans } else { 0 };
        let is_over = (cards + ibans) as u64 > over;
        match &stock.limit_reached {
            Some(limit) if !is_over => Err(Break::AtLimit(limit.clone())),
            _ => Ok(is_over),
        }
    });
    Ok(test.reading(Reads::Body))
}
