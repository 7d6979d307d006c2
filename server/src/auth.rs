//! Bearer tokens and their roles.

use std::{fmt, path::Path};

use anyhow::{Context, Result, bail, ensure};
use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use ring::digest::{Digest, SHA256, digest};
use subtle::{ConditionallySelectable, ConstantTimeEq};
use tonic::Status;

use crate::text_file;

/// Carries the role of a caller whose call is forwarded.
pub const ROLE_HEADER: &str = "tierkv-role";

/// What a caller may do. Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    ReadOnly,
    ReadWrite,
    Admin,
}

impl Role {
    const ALL: [Self; 3] = [Self::ReadOnly, Self::ReadWrite, Self::Admin];

    pub fn name(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::ReadWrite => "read-write",
            Self::Admin => "admin",
        }
    }

    /// Refuses unless this role includes `needed`.
    pub fn require(self, needed: Self) -> Result<(), Status> {
        if self >= needed {
            return Ok(());
        }
        Err(Status::permission_denied(format!(
            "this needs the role {needed}, and the token is {self}"
        )))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Who may call. Digests are compared, so that not even a token's length shows in the time taken.
#[derive(Default)]
pub struct Tokens(Vec<(Digest, Role)>);

impl Tokens {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&text_file::read(path)?).with_context(|| path.display().to_string())
    }

    /// Errors never quote the file, any word of which may be a token.
    fn parse(text: &str) -> Result<Self> {
        let mut tokens: Vec<(Digest, Role)> = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let Some(role) = words.next() else { continue };
            let role = Role::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(role));
            let (Some(role), Some(token), None) = (role, words.next(), words.next()) else {
                bail!("line {number}: expected read-only, read-write or admin, and then a token");
            };
            ensure!(token.is_ascii(), "line {number}: a token must be ASCII");
            let hash = digest(&SHA256, token.as_bytes());
            let repeated = tokens.iter().any(|(known, _)| known.as_ref() == hash.as_ref());
            ensure!(!repeated, "line {number}: this token is on an earlier line too");
            tokens.push((hash, role));
        }
        ensure!(!tokens.is_empty(), "the file has no tokens, so nobody could call");
        Ok(Self(tokens))
    }

    /// The role of a caller that sent `credential`.
    pub fn role(&self, credential: &Credential) -> Result<Role, Status> {
        let token = credential.token().ok_or_else(|| {
            Status::unauthenticated("this server needs the header `authorization: Bearer TOKEN`")
        })?;
        let hash = digest(&SHA256, token);
        let mut found = u8::MAX;
        for (known, role) in &self.0 {
            found.conditional_assign(&(*role as u8), known.as_ref().ct_eq(hash.as_ref()));
        }
        let role = Role::ALL.get(usize::from(found)).copied();
        role.ok_or_else(|| Status::unauthenticated("the token is not valid"))
    }
}

/// What a caller sent to prove who it is.
pub enum Credential {
    Header(Option<HeaderValue>),
    /// Another member of the cluster has checked the caller, and found this role.
    Vouched(Role),
}

impl Credential {
    pub fn of(headers: &HeaderMap) -> Self {
        Self::Header(headers.get(AUTHORIZATION).cloned())
    }

    /// Only for a call on a peer's connection.
    pub fn vouched(headers: &HeaderMap) -> Self {
        let named = |role: &Role| headers.get(ROLE_HEADER).is_some_and(|it| it == role.name());
        Self::Vouched(Role::ALL.into_iter().find(named).unwrap_or(Role::ReadOnly))
    }

    fn token(&self) -> Option<&[u8]> {
        let Self::Header(Some(header)) = self else { return None };
        let (scheme, token) = header.as_bytes().split_at_checked("bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn role(tokens: &Tokens, header: &'static str) -> Option<Role> {
        tokens.role(&Credential::Header(Some(HeaderValue::from_static(header)))).ok()
    }

    #[test]
    fn each_token_has_its_own_role() {
        let tokens = Tokens::parse("# ours\nadmin a#1  # backups\n\n  read-only\tr1  \n").unwrap();
        assert_eq!(role(&tokens, "Bearer a#1"), Some(Role::Admin));
        assert_eq!(role(&tokens, "bearer r1"), Some(Role::ReadOnly));
        for wrong in ["Bearer r", "Bearer r11", "Bearer ", "r1", "Basic r1", "Bearer admin"] {
            assert_eq!(role(&tokens, wrong), None, "{wrong}");
        }
        assert!(tokens.role(&Credential::Header(None)).is_err());
    }

    #[test]
    fn a_bad_line_is_named_but_not_quoted() {
        for line in ["s3cret", "s3cret admin", "root s3cret", "admin s3cret more", "admin first"] {
            let error = Tokens::parse(&format!("admin first\n{line}")).err().unwrap().to_string();
            assert!(error.starts_with("line 2: ") && !error.contains("s3cret"), "{error}");
        }
    }

    #[test]
    fn a_file_without_tokens_does_not_open_the_server() {
        assert!(Tokens::parse("# admin old\n").is_err());
    }
}
