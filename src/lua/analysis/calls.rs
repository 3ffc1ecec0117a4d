//! What a call does with its arguments, and what it gives.

use super::facts::{Facts, Place, Value};
use super::{CommandKeys, KeyRange, KeyRanges};

/// Only the last argument can stand for several.
pub fn apply<'a>(
    facts: &mut Facts<'a>,
    commands: KeyRanges,
    callee: Value<'a>,
    arguments: &[Value<'a>],
) -> Option<Value<'a>> {
    match (callee, arguments) {
        (Value::Nil, _) | (Value::Iterate | Value::Unpack | Value::Insert, [Value::Nil, ..]) => {
            return Some(Value::Nil);
        }
        (Value::Inspect, _) => return Some(Value::Other),
        (Value::Iterate, &[Value::Table(table)]) => return Some(Value::Iterator(table)),
        (Value::Unpack, &[Value::Table(table), ..]) => {
            let has_other = facts.get(Place::AnyField(table)) == Value::Other;
            return Some(if has_other { Value::Several } else { Value::SeveralKeys });
        }
        (Value::Insert, &[Value::Table(table), value]) => {
            return facts.assign([Some(Place::Field(table, None))].into_iter(), &[value]).map(|()| Value::Several);
        }
        (Value::Function(site), _) if facts.get(Place::Callers(site)) == Value::Nil => {
            let parameters = (0..*facts.parameter_counts.get(&site)?).map(|nth| Some(Place::Variable(site, nth)));
            facts.assign(parameters, arguments)?;
            let result = facts.get(Place::Result(site));
            return Some(if result == Value::Other { Value::Several } else { result });
        }
        (Value::Call, _) => facts.may_push |= check_call(arguments, commands)?,
        _ => {}
    }
    facts.escape_all(arguments).map(|()| Value::Several)
}

/// Fails unless `redis.call` with these arguments reaches declared keys only, and gives whether it may push.
fn check_call(arguments: &[Value], commands: KeyRanges) -> Option<bool> {
    if arguments.first() == Some(&Value::Nil) {
        return Some(false);
    }
    let text = |position| match arguments.get(position) {
        Some(&Value::Text(text)) => Some(text),
        _ => None,
    };
    let CommandKeys { ranges, may_push } = commands(text(0)?, text(1))?;
    ranges.into_iter().all(|range| holds_declared_keys(arguments, range)).then_some(may_push)
}

fn holds_declared_keys(arguments: &[Value], KeyRange { first, last, step }: KeyRange) -> bool {
    let tail = arguments.len() - 1;
    let open_ended = matches!(arguments[tail], Value::Several | Value::SeveralKeys);
    let last = match usize::try_from(last) {
        Ok(last) => last,
        Err(_) if open_ended => usize::MAX,
        Err(_) => arguments.len().saturating_add_signed(last),
    };
    if arguments[tail] == Value::Several && last >= tail {
        return false;
    }
    (first..=last.min(tail))
        .step_by(step)
        .all(|position| matches!(arguments[position], Value::Nil | Value::Key | Value::SeveralKeys))
}
