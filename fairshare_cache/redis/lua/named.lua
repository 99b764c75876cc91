-- The tenants that the settings name.
-- needs: records

local function named_tenants()
  local _, names = pcall(cmsgpack.unpack, read('named'))
  return type(names) == 'table' and names or damaged('its list of named tenants cannot be read')
end
