//! Whole-system tests against the real binaries.
