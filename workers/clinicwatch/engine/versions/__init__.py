"""How messages become versions of visits, and versions become a patient's history."""
