//! The expression language of a profile's rules, such as `sum(scaled or yuv) > 2`.
//!
//! Every value is a number; zero is false and anything else true. From loosest to tightest, the operators are `or`,
//! `and`, `not`, the comparisons, `+ -`, and `* / %`.

/// The parser is recursive, so a formula of any length could overflow the stack.
const MAX_TOKENS: usize = 400;

type Operation = fn(f64, f64) -> f64;

/// A parsed formula whose names stand for values of type `V`.
#[derive(Clone, Debug)]
pub(super) enum Formula<V> {
    Number(f64),
    Variable(V),
    Binary(Operation, Box<[Self; 2]>),
    If(Box<[Self; 3]>),
    Sum(Scope, Box<Self>),
}

/// The planes that a sum runs over.
#[derive(Clone, Copy, Debug)]
pub(super) enum Scope {
    /// `sum`: those of this CRTC.
    Crtc,
    /// `device_sum`: those of all CRTCs.
    Device,
    /// `shown_sum`: those of all CRTCs as they were before this commit.
    Shown,
}

/// Supplies the values of a formula's variables, and the planes that its sums run over.
pub(super) trait Subject<V>: Sized {
    fn value(&self, variable: &V) -> f64;
    fn sum(&self, scope: Scope, term: impl Fn(&Self) -> f64) -> f64;
}

const COMPARISON: usize = 2;
const OPERATORS: [&[(&str, Operation)]; 5] = [
    &[("or", |a, b| f64::from(a != 0.0 || b != 0.0))],
    &[("and", |a, b| f64::from(a != 0.0 && b != 0.0))],
    &[
        ("==", |a, b| f64::from(a == b)),
        ("!=", |a, b| f64::from(a != b)),
        ("<=", |a, b| f64::from(a <= b)),
        (">=", |a, b| f64::from(a >= b)),
        ("<", |a, b| f64::from(a < b)),
        (">", |a, b| f64::from(a > b)),
    ],
    &[("+", |a, b| a + b), ("-", |a, b| a - b)],
    &[("*", |a, b| a * b), ("/", |a, b| a / b), ("%", |a, b| a % b)],
];

impl<V> Formula<V> {
    pub fn parse(text: &str, resolve: &dyn Fn(&str) -> Result<V, String>) -> Result<Self, String> {
        let mut parser = Parser { rest: text, tokens: 0, resolve };
        let formula = parser.level(0)?;
        match parser.peek() {
            "" => Ok(formula),
            extra => Err(format!("unexpected `{extra}`")),
        }
    }

    pub fn evaluate<S: Subject<V>>(&self, subject: &S) -> f64 {
        match self {
            Self::Number(number) => *number,
            Self::Variable(variable) => subject.value(variable),
            Self::Binary(operation, sides) => operation(sides[0].evaluate(subject), sides[1].evaluate(subject)),
            Self::If(parts) => parts[if parts[0].evaluate(subject) == 0.0 { 2 } else { 1 }].evaluate(subject),
            Self::Sum(scope, term) => subject.sum(*scope, |each| term.evaluate(each)),
        }
    }

    /// Whether `test` holds for a variable outside the sums.
    pub fn mentions(&self, test: fn(&V) -> bool) -> bool {
        match self {
            Self::Number(_) | Self::Sum(..) => false,
            Self::Variable(variable) => test(variable),
            Self::Binary(_, sides) => sides.iter().any(|side| side.mentions(test)),
            Self::If(parts) => parts.iter().any(|part| part.mentions(test)),
        }
    }

    /// How deeply sums are nested. Each level multiplies the work by the number of planes.
    pub fn sum_depth(&self) -> usize {
        match self {
            Self::Number(_) | Self::Variable(_) => 0,
            Self::Binary(_, sides) => sides.iter().map(Self::sum_depth).max().unwrap_or(0),
            Self::If(parts) => parts.iter().map(Self::sum_depth).max().unwrap_or(0),
            Self::Sum(_, term) => 1 + term.sum_depth(),
        }
    }

    fn binary(operation: Operation, left: Self, right: Self) -> Self {
        Self::Binary(operation, Box::new([left, right]))
    }
}

struct Parser<'a, V> {
    rest: &'a str,
    tokens: usize,
    resolve: &'a dyn Fn(&str) -> Result<V, String>,
}

impl<'a, V> Parser<'a, V> {
    fn peek(&self) -> &'a str {
        let rest = self.rest.trim_start();
        let word = rest.find(|letter: char| !(letter.is_alphanumeric() || "_.".contains(letter))).unwrap_or(rest.len());
        let symbol = match rest.as_bytes() {
            [b'=' | b'!' | b'<' | b'>', b'=', ..] => 2,
            _ => rest.chars().next().map_or(0, char::len_utf8),
        };
        &rest[..word.max(symbol)]
    }

    fn take(&mut self) -> Result<&'a str, String> {
        let token = self.peek();
        self.rest = &self.rest.trim_start()[token.len()..];
        self.tokens += 1;
        if self.tokens > MAX_TOKENS { Err(format!("longer than {MAX_TOKENS} words and signs")) } else { Ok(token) }
    }

    fn expect(&mut self, wanted: &str) -> Result<(), String> {
        match self.take()? {
            token if token == wanted => Ok(()),
            "" => Err(format!("expected `{wanted}` before the end")),
            token => Err(format!("expected `{wanted}`, not `{token}`")),
        }
    }

    fn level(&mut self, level: usize) -> Result<Formula<V>, String> {
        let Some(operators) = OPERATORS.get(level) else { return self.operand() };
        if level == COMPARISON && self.peek().eq_ignore_ascii_case("not") {
            self.take()?;
            return Ok(Formula::binary(|a, _| f64::from(a == 0.0), self.level(level)?, Formula::Number(0.0)));
        }
        let mut left = self.level(level + 1)?;
        while let Some(&(_, operation)) = operators.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.peek())) {
            self.take()?;
            left = Formula::binary(operation, left, self.level(level + 1)?);
            // Comparisons do not chain: `1 < a < 3` would compare a truth value with 3.
            if level == COMPARISON {
                break;
            }
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Formula<V>, String> {
        match self.take()? {
            "" => Err("a value is missing at the end".to_owned()),
            "(" => self.level(0).and_then(|inner| self.expect(")").map(|()| inner)),
            number if number.starts_with(|first: char| first.is_ascii_digit()) => {
                number.replace('_', "").parse().map(Formula::Number).map_err(|_| format!("`{number}` is not a number"))
            }
            name if self.peek() == "(" => self.call(name),
            name => (self.resolve)(name).map(Formula::Variable),
        }
    }

    fn call(&mut self, name: &str) -> Result<Formula<V>, String> {
        let sum = |scope: Scope, [term]: [Formula<V>; 1]| Formula::Sum(scope, Box::new(term));
        let unary =
            |operation: Operation, [value]: [Formula<V>; 1]| Formula::binary(operation, value, Formula::Number(0.0));
        Ok(match name.to_ascii_lowercase().as_str() {
            "sum" => sum(Scope::Crtc, self.arguments()?),
            "device_sum" => sum(Scope::Device, self.arguments()?),
            "shown_sum" => sum(Scope::Shown, self.arguments()?),
            "floor" => unary(|value, _| value.floor(), self.arguments()?),
            "ceil" => unary(|value, _| value.ceil(), self.arguments()?),
            "min" => Formula::Binary(f64::min, Box::new(self.arguments()?)),
            "max" => Formula::Binary(f64::max, Box::new(self.arguments()?)),
            "if" => Formula::If(Box::new(self.arguments()?)),
            _ => return Err(format!("unknown function `{name}`")),
        })
    }

    fn arguments<const N: usize>(&mut self) -> Result<[Formula<V>; N], String> {
        let mut arguments = [const { Formula::Number(0.0) }; N];
        for (index, argument) in arguments.iter_mut().enumerate() {
            self.expect(if index == 0 { "(" } else { "," })?;
            *argument = self.level(0)?;
        }
        self.expect(")").map(|()| arguments)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Subject<()> for f64 {
        fn value(&self, (): &()) -> f64 {
            *self
        }

        fn sum(&self, _: Scope, term: impl Fn(&Self) -> f64) -> f64 {
            term(&1.0) + term(&2.0)
        }
    }

    fn evaluate(text: &str) -> Result<f64, String> {
        let resolve = |name: &str| if name == "x" { Ok(()) } else { Err(format!("unknown `{name}`")) };
        Formula::parse(text, &resolve).map(|formula| formula.evaluate(&10.0))
    }

    #[test]
    fn operators_bind_as_documented() {
        for (text, value) in [
            ("1 + 2 * 3 - x / 4", 4.5),
            ("8 - 3 - 2", 3.0),
            ("1 or 0 and 0", 1.0),
            ("not x < 5 and x % 4 == 2", 1.0),
            ("if(x>=10, ceil(x / 3), 0) + min(1_000, 2e3) + floor(0.9)", 1004.0),
            ("sum(x * x) + x", 15.0),
        ] {
            assert_eq!(evaluate(text), Ok(value), "{text}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (text, error) in [
            ("1 +", "a value is missing at the end"),
            ("1 < x < 3", "unexpected `<`"),
            ("x = 1", "unexpected `=`"),
            ("max(1)", "expected `,`, not `)`"),
            ("(é", "unknown `é`"),
            ("3x", "`3x` is not a number"),
            (&"(".repeat(100_000), "longer than 400 words and signs"),
        ] {
            assert_eq!(evaluate(text).unwrap_err(), error);
        }
    }
}
