"""What keeps the manual true to the code, and builds its site. No part of the package."""
