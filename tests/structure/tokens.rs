//! Splits Rust source into tokens, without its comments and the text of its literals.

#[derive(Debug, PartialEq)]
pub enum Token {
    /// A name, a keyword, a number or a mark. `::`, `->` and `=>` are one mark each.
    Text(String),
    /// What lies between a pair of brackets, with the opening one.
    Group(char, Vec<Token>),
    /// A string, a character or a lifetime.
    Literal,
}

impl Token {
    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    pub fn name(&self) -> Option<&str> {
        self.text().starts_with(|c: char| c.is_alphabetic() || c == '_').then(|| self.text())
    }
}

/// The text of the token at `at`, or nothing.
pub fn text_at(tokens: &[Token], at: usize) -> &str {
    tokens.get(at).map_or("", Token::text)
}

/// Given the index of a `<`, that of its `>`.
pub fn closing_angle(tokens: &[Token], open: usize) -> Option<usize> {
    let mut depth = 0;
    (open..tokens.len()).find(|&at| {
        depth += i32::from(tokens[at].text() == "<") - i32::from(tokens[at].text() == ">");
        depth == 0
    })
}

pub fn tokenize(mut source: &str) -> Vec<Token> {
    group(&mut source)
}

/// Reads up to a closing bracket or the end.
fn group(rest: &mut &str) -> Vec<Token> {
    let mut tokens = Vec::new();
    loop {
        *rest = rest.trim_start();
        let Some(first) = rest.chars().next() else { return tokens };
        if let Some(len) = comment_len(rest) {
            *rest = &rest[len..];
        } else if let Some(len) = literal_len(rest) {
            *rest = &rest[len..];
            tokens.push(Token::Literal);
        } else if "([{".contains(first) {
            *rest = &rest[1..];
            tokens.push(Token::Group(first, group(rest)));
        } else if ")]}".contains(first) {
            *rest = &rest[1..];
            return tokens;
        } else {
            let is_pair = ["::", "->", "=>"].iter().any(|pair| rest.starts_with(pair));
            let len = if is_pair { 2 } else { word_len(rest).max(first.len_utf8()) };
            tokens.push(Token::Text(rest[..len].into()));
            *rest = &rest[len..];
        }
    }
}

fn word_len(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

fn comment_len(text: &str) -> Option<usize> {
    if text.starts_with("//") {
        return Some(text.find('\n').unwrap_or(text.len()));
    }
    let mut len = text.starts_with("/*").then_some(2)?;
    while !text[len..].starts_with("*/") {
        let nested = if text[len..].starts_with("/*") { comment_len(&text[len..]) } else { None };
        len += nested.unwrap_or(text[len..].chars().next()?.len_utf8());
    }
    Some(len + 2)
}

fn literal_len(text: &str) -> Option<usize> {
    let body = text.strip_prefix(['b', 'c']).unwrap_or(text);
    let prefix = text.len() - body.len();
    if let Some(raw) = body.strip_prefix('r') {
        let hashes = raw.len() - raw.trim_start_matches('#').len();
        let inside = raw[hashes..].strip_prefix('"')?;
        let end = inside.find(&format!("\"{}", &raw[..hashes]))?;
        return Some(prefix + end + 2 * hashes + 3);
    }
    let quote = body.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    let (inside, mut escaped) = (&body[1..], false);
    let lifetime = word_len(inside);
    if quote == '\'' && lifetime > 0 && !inside[lifetime..].starts_with('\'') {
        return Some(prefix + 1 + lifetime);
    }
    let end = inside.find(|c| {
        let ends = c == quote && !escaped;
        escaped = c == '\\' && !escaped;
        ends
    })?;
    Some(prefix + end + 2)
}
