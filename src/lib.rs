//! A durable, totally ordered, replicated log.
