//! Walks Lua's grammar and applies the rules of the analysis. `None` means "no proof", whatever the reason.

use super::lexer::Token;
use super::{KeyRanges, Value, call_keeps_to_keys};

/// Lua itself refuses deeper nesting.
const MAX_DEPTH: u32 = 200;

const BINARY_OPERATORS: [&str; 15] =
    ["..", "==", "~=", "and", "or", "+", "-", "*", "/", "%", "^", "<", "<=", ">", ">="];

pub struct Parser<'t, 'a> {
    rest: &'t [(Token<'a>, u32)],
    commands: KeyRanges<'t>,
    /// The locals in scope, innermost last.
    locals: Vec<(&'a [u8], Value<'a>)>,
    depth: u32,
}

impl<'a> Value<'a> {
    /// The value passes to code that is not followed, which must not get the means to reach other keys.
    fn escape(self) -> Option<()> {
        (!matches!(self, Value::Keys | Value::Api | Value::Call | Value::KeyIterator)).then_some(())
    }

    /// The value cut to one result.
    fn single(self) -> Value<'a> {
        match self {
            Value::SeveralKeys => Value::Key,
            Value::Several | Value::KeyIterator => Value::Other,
            value => value,
        }
    }
}

impl<'t, 'a> Parser<'t, 'a> {
    pub fn new(tokens: &'t [(Token<'a>, u32)], commands: KeyRanges<'t>) -> Self {
        Parser { rest: tokens, commands, locals: Vec::new(), depth: 0 }
    }

    pub fn script(mut self) -> Option<()> {
        self.locals.push((b"KEYS", Value::Keys));
        self.block()?;
        self.rest.is_empty().then_some(())
    }

    /// A library's function, from just after the keyword.
    pub fn callback(mut self) -> Option<()> {
        if let Token::Name(_) = self.peek(0) {
            self.advance();
        }
        self.function(Value::Keys)
    }

    fn peek(&self, ahead: usize) -> Token<'a> {
        self.rest.get(ahead).map_or(Token::End, |&(token, _)| token)
    }

    fn advance(&mut self) -> Token<'a> {
        self.rest.split_off_first().map_or(Token::End, |&(token, _)| token)
    }

    fn at(&self, symbols: &[&str]) -> bool {
        matches!(self.peek(0), Token::Symbol(symbol) if symbols.contains(&symbol))
    }

    fn accept(&mut self, symbol: &str) -> bool {
        self.at(&[symbol]) && self.advance() != Token::End
    }

    fn expect(&mut self, symbol: &str) -> Option<()> {
        self.accept(symbol).then_some(())
    }

    fn name(&mut self) -> Option<&'a [u8]> {
        if let Token::Name(name) = self.advance() { Some(name) } else { None }
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.accept(",") {
            items.push(item(self)?);
        }
        Some(items)
    }

    /// Runs `body` one level deeper, and forgets the locals that it declared.
    fn scoped<T>(&mut self, body: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth = Some(self.depth + 1).filter(|&depth| depth <= MAX_DEPTH)?;
        let outer = self.locals.len();
        let result = body(self);
        self.locals.truncate(outer);
        self.depth -= 1;
        result
    }

    fn at_block_end(&self) -> bool {
        self.rest.is_empty() || self.at(&["end", "else", "elseif", "until"])
    }

    fn statements(&mut self) -> Option<()> {
        while !self.at_block_end() {
            self.statement()?;
            self.accept(";");
        }
        Some(())
    }

    fn block(&mut self) -> Option<()> {
        self.scoped(Self::statements)
    }

    fn block_to_end(&mut self) -> Option<()> {
        self.block()?;
        self.expect("end")
    }

    fn statement(&mut self) -> Option<()> {
        let keyword = match self.peek(0) {
            Token::Symbol(keyword) if keyword != "(" => keyword,
            _ => return self.call_or_assignment(),
        };
        self.advance();
        match keyword {
            "local" => self.local(),
            "if" => self.conditional(),
            "for" => self.scoped(Self::for_loop),
            "do" => self.block_to_end(),
            "while" => {
                self.escaping()?;
                self.expect("do")?;
                self.block_to_end()
            }
            "repeat" => self.scoped(|parser| {
                parser.statements()?;
                parser.expect("until")?;
                parser.escaping()
            }),
            "function" => {
                let name = self.name()?;
                (self.variable(name)? == Value::Other).then_some(())?;
                while self.accept(".") {
                    self.name()?;
                }
                self.function(Value::Other)
            }
            "return" if self.at_block_end() || self.at(&[";"]) => Some(()),
            "return" => self.list(Self::escaping).map(drop),
            "break" => Some(()),
            _ => None,
        }
    }

    /// A target may be neither a tracked variable nor an element of `KEYS`: both have a value that is not `Other`.
    fn call_or_assignment(&mut self) -> Option<()> {
        let targets = self.list(Self::suffixed)?;
        if self.accept("=") {
            targets.iter().all(|&target| target == Value::Other).then_some(())?;
            self.list(Self::escaping)?;
        }
        Some(())
    }

    fn local(&mut self) -> Option<()> {
        if self.accept("function") {
            let name = self.name()?;
            self.locals.push((name, Value::Other));
            return self.function(Value::Other);
        }
        let names = self.list(Self::name)?;
        let values = if self.accept("=") { self.list(Self::expression)? } else { Vec::new() };
        (!values.contains(&Value::KeyIterator)).then_some(())?;
        let filler = if values.last() == Some(&Value::SeveralKeys) { Value::Key } else { Value::Other };
        for (position, name) in names.into_iter().enumerate() {
            let value = values.get(position).map_or(filler, |value| value.single());
            // Texts are not followed into variables, which scripts reassign all the time.
            self.locals.push((name, if matches!(value, Value::Text(_)) { Value::Other } else { value }));
        }
        Some(())
    }

    fn conditional(&mut self) -> Option<()> {
        loop {
            self.escaping()?;
            self.expect("then")?;
            self.block()?;
            if !self.accept("elseif") {
                break;
            }
        }
        if self.accept("else") { self.block_to_end() } else { self.expect("end") }
    }

    fn for_loop(&mut self) -> Option<()> {
        let names = self.list(Self::name)?;
        let generic = self.accept("in");
        (generic || self.accept("=")).then_some(())?;
        let values = self.list(Self::expression)?;
        let over_keys = generic && values == [Value::KeyIterator];
        if !over_keys {
            values.into_iter().try_for_each(Value::escape)?;
        }
        for (position, name) in names.into_iter().enumerate() {
            self.locals.push((name, if over_keys && position == 1 { Value::Key } else { Value::Other }));
        }
        self.expect("do")?;
        self.block_to_end()
    }

    /// Parameters and body.
    fn function(&mut self, first_parameter: Value<'a>) -> Option<()> {
        self.expect("(")?;
        self.scoped(|parser| {
            let mut value = first_parameter;
            while !parser.accept(")") {
                // In Lua 5.1 a function that takes `...` has a hidden local, `arg`.
                let parameter =
                    if parser.accept("...") { (&b"arg"[..], Value::Other) } else { (parser.name()?, value) };
                parser.locals.push(parameter);
                value = Value::Other;
                parser.accept(",");
            }
            parser.block_to_end()
        })
    }

    fn escaping(&mut self) -> Option<()> {
        self.expression()?.escape()
    }

    /// Precedence does not matter: the result of any operator is unknown.
    fn expression(&mut self) -> Option<Value<'a>> {
        let mut value = self.scoped(Self::operand)?;
        while self.at(&BINARY_OPERATORS) {
            self.advance();
            value.escape()?;
            self.scoped(Self::operand)?.escape()?;
            value = Value::Other;
        }
        Some(value)
    }

    fn operand(&mut self) -> Option<Value<'a>> {
        if matches!(self.peek(0), Token::Name(_) | Token::Symbol("(")) {
            return self.suffixed();
        }
        match self.advance() {
            Token::Text(text) => return Some(Value::Text(text)),
            Token::Symbol("...") => return Some(Value::Several),
            Token::OpaqueText | Token::Number | Token::Symbol("nil" | "true" | "false") => {}
            // The values that are tracked have no metamethods for these operators to call. But `^` binds
            // tighter, and its other operand may have one.
            Token::Symbol("#" | "not" | "-") => {
                let operand = self.scoped(Self::operand)?;
                if self.at(&["^"]) {
                    operand.escape()?;
                }
            }
            Token::Symbol("function") => self.function(Value::Other)?,
            Token::Symbol("{") => self.table()?,
            _ => return None,
        }
        Some(Value::Other)
    }

    /// A constructor, from just after its opening brace.
    fn table(&mut self) -> Option<()> {
        while !self.accept("}") {
            if self.accept("[") {
                self.escaping()?;
                self.expect("]")?;
                self.expect("=")?;
            } else if self.peek(1) == Token::Symbol("=") {
                self.name()?;
                self.advance();
            }
            self.escaping()?;
            (self.accept(",") || self.accept(";") || self.at(&["}"])).then_some(())?;
        }
        Some(())
    }

    fn variable(&self, name: &[u8]) -> Option<Value<'a>> {
        if let Some(&(_, value)) = self.locals.iter().rfind(|(local, _)| *local == name) {
            return Some(value);
        }
        match name {
            b"_G" | b"load" | b"loadstring" => None,
            b"redis" | b"server" => Some(Value::Api),
            b"pairs" | b"ipairs" => Some(Value::Iterate),
            b"unpack" => Some(Value::Unpack),
            _ => Some(Value::Other),
        }
    }

    /// A name or a parenthesis, and the indexings and calls that follow it.
    fn suffixed(&mut self) -> Option<Value<'a>> {
        let mut value = if self.accept("(") {
            let inner = self.expression()?;
            self.expect(")")?;
            inner.single()
        } else {
            let name = self.name()?;
            self.variable(name)?
        };
        loop {
            value = if self.accept(".") {
                match (value, self.name()?) {
                    (Value::Api, b"call" | b"pcall") => Value::Call,
                    (Value::Keys, _) => return None,
                    _ => Value::Other,
                }
            } else if self.accept("[") {
                self.escaping()?;
                self.expect("]")?;
                if value == Value::Keys { Value::Key } else { value.escape().map(|()| Value::Other)? }
            } else if self.accept(":") {
                value.escape()?;
                self.name()?;
                self.call(Value::Other)?
            } else if matches!(self.peek(0), Token::Symbol("(" | "{") | Token::Text(_) | Token::OpaqueText) {
                self.call(value)?
            } else {
                return Some(value);
            };
        }
    }

    /// The arguments of a call to `callee`, and what it returns.
    fn call(&mut self, callee: Value<'a>) -> Option<Value<'a>> {
        let mut arguments = Vec::new();
        if !self.accept("(") {
            arguments.push(self.scoped(Self::operand)?);
        } else if !self.accept(")") {
            arguments = self.list(Self::expression)?;
            self.expect(")")?;
        }
        let leading = arguments.len().saturating_sub(1);
        arguments[..leading].iter_mut().for_each(|argument| *argument = argument.single());
        match (callee, arguments.as_slice()) {
            (Value::Iterate, [Value::Keys]) => return Some(Value::KeyIterator),
            (Value::Unpack, [Value::Keys, range @ ..]) => {
                return range.iter().try_for_each(|bound| bound.escape()).map(|()| Value::SeveralKeys);
            }
            (Value::Call, _) => call_keeps_to_keys(&arguments, self.commands).then_some(())?,
            _ => {}
        }
        arguments.into_iter().try_for_each(Value::escape)?;
        Some(Value::Several)
    }
}
