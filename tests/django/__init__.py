import django
from django.conf import settings

# Views and models cannot be defined without settings.
if not settings.configured:
    settings.configure()
    django.setup()
settings.SECRET_KEY = "the tests' key"
