"""A small CRM. It has no MCP or OAuth code: Doorward says who is calling, and proves with a key that it is Doorward."""

import os
from secrets import compare_digest
from typing import Annotated, Literal, get_args
from urllib.parse import urlencode

from fastapi import Depends, FastAPI, Header, HTTPException, Query, Response, UploadFile
from pydantic import BaseModel, Field

Stage = Literal["lead", "trial", "customer"]

SAMPLES: list[tuple[str, str, Stage]] = [
    ("Amara Okafor", "Brightwater Labs", "customer"),
    ("Jonas Lindqvist", "Fjord Freight", "trial"),
    ("Mei Tanaka", "Paper Crane Studio", "lead"),
    ("Rafael Duarte", "Cobalt Coffee", "customer"),
    ("Priya Raman", "Tern Analytics", "trial"),
    ("Oskar Nowak", "Linden Clinics", "lead"),
    ("Leila Haddad", "Cedar Solar", "customer"),
]


class NewContact(BaseModel):
    name: str = Field(min_length=1, max_length=100)
    company: str = Field(max_length=100)
    stage: Stage = "lead"


class File(BaseModel):
    name: str | None
    type: str | None
    size: int | None


class Contact(NewContact):
    id: int
    files: list[File] = []
    credit_score: int = 700


def from_gateway(x_api_key: Annotated[str, Header()]) -> None:
    if not compare_digest(x_api_key.encode(), os.environ["CRM_API_KEY"].encode()):
        raise HTTPException(401)


app = FastAPI(title="CRM", dependencies=[Depends(from_gateway)])
books: dict[str, dict[int, Contact]] = {}


def own_book(x_auth_subject: Annotated[str, Header()]) -> dict[int, Contact]:
    if x_auth_subject not in books:
        books[x_auth_subject] = {
            number: Contact(id=number, name=name, company=company, stage=stage)
            for number, (name, company, stage) in enumerate(SAMPLES, 1)
        }
    return books[x_auth_subject]


Book = Annotated[dict[int, Contact], Depends(own_book)]


@app.get("/stages")
def list_stages() -> list[Stage]:
    """Lists the stages that a contact goes through."""
    return list(get_args(Stage))


@app.get("/contacts")
def list_contacts(
    book: Book,
    response: Response,
    number: Annotated[int, Query(alias="page[number]", ge=1)] = 1,
    size: Annotated[int, Query(alias="page[size]", ge=1, le=50)] = 5,
) -> list[Contact]:
    """Shows one page of the user's contacts."""
    response.headers["X-Total-Count"] = str(len(book))
    if number * size < len(book):
        query = urlencode({"page[number]": number + 1, "page[size]": size})
        response.headers["Link"] = f'</contacts?{query}>; rel="next"'
    return list(book.values())[(number - 1) * size : number * size]


@app.post("/contacts", status_code=201, response_class=Response)
def add_contact(book: Book, contact: NewContact) -> Response:
    """Adds a contact. The reply's Location ends in its id."""
    number = len(book) + 1
    book[number] = Contact(id=number, **contact.model_dump())
    return Response(status_code=201, headers={"Location": f"/contacts/{number}"})


@app.get("/contacts/{contact_id}")
def get_contact(book: Book, contact_id: int) -> Contact:
    """Reads one contact, with the names of its files."""
    if contact_id not in book:
        raise HTTPException(404, "There is no such contact. List the contacts to find its id.")
    return book[contact_id]


@app.post("/contacts/{contact_id}/files", status_code=201)
def upload_file(book: Book, contact_id: int, file: UploadFile) -> File:
    """Attaches a file to a contact."""
    stored = File(name=file.filename, type=file.content_type, size=file.size)
    get_contact(book, contact_id).files.append(stored)
    return stored
