"""Blocking and asyncio clients for the tierkv key-value database."""

from ._async_client import AsyncClient, AsyncSnapshot, AsyncWatch
from ._async_transaction import AsyncTransaction
from ._client import Client, Snapshot, Watch
from ._errors import (
    AlreadyExists,
    ConditionFailed,
    Conflict,
    DeadlineExceeded,
    Error,
    FailedPrecondition,
    HistoryLost,
    InvalidArgument,
    NotFound,
    OutcomeUnknown,
    PermissionDenied,
    ResourceExhausted,
    StorageError,
    TooOld,
    Unauthenticated,
    Unavailable,
)
from ._operations import Absent, CompareAndSwap, Delete, DeleteRange, Equals, Exists, Get, Put
from ._results import BackupInfo, Entry, Event, NamespaceInfo, Settings, Swap
from ._transaction import Transaction

__all__ = [
    "Absent",
    "AlreadyExists",
    "AsyncClient",
    "AsyncSnapshot",
    "AsyncTransaction",
    "AsyncWatch",
    "BackupInfo",
    "Client",
    "CompareAndSwap",
    "ConditionFailed",
    "Conflict",
    "DeadlineExceeded",
    "Delete",
    "DeleteRange",
    "Entry",
    "Equals",
    "Error",
    "Event",
    "Exists",
    "FailedPrecondition",
    "Get",
    "HistoryLost",
    "InvalidArgument",
    "NamespaceInfo",
    "NotFound",
    "OutcomeUnknown",
    "PermissionDenied",
    "Put",
    "ResourceExhausted",
    "Settings",
    "Snapshot",
    "StorageError",
    "Swap",
    "TooOld",
    "Transaction",
    "Unauthenticated",
    "Unavailable",
    "Watch",
]
