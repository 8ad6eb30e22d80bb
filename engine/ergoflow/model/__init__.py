"""The equations that ergoflow solves, written in UFL. Nothing here knows how they are solved."""
